from flowgp.cli.main import main

raise SystemExit(main())
