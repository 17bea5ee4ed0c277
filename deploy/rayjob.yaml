# A sweep on GPU workers under KubeRay 1.6 or later. See docs/clusters.md.
#
# Set the image, the entrypoint's overrides and the workers' number and size before applying this.
apiVersion: v1
kind: Namespace
metadata:
  name: flowgp
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: results
  namespace: flowgp
spec:
  accessModes: [ReadWriteOnce] # only the head mounts it
  resources:
    requests:
      storage: 100Gi
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: own-pods-and-operator
  namespace: flowgp
spec:
  podSelector: {}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels:
              app.kubernetes.io/component: kuberay-operator
      ports:
        - port: 8265
---
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: sweep
  namespace: flowgp
spec:
  entrypoint: sweep.sh /data/sweep experiment=paper_simulation
  backoffLimit: 3 # each retry gets a new cluster, and sweep.sh resumes from the volume
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token # KubeRay makes a random one and gives it to the pods
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams:
        num-cpus: "0" # the head runs the driver and no trials
      template:
        spec:
          automountServiceAccountToken: false
          securityContext: &user
            runAsNonRoot: true
            runAsUser: 1000
            fsGroup: 1000
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: head
              image: &image registry.example.com/flowgp:cuda
              securityContext: &unprivileged
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              env:
                - name: MLFLOW_TRACKING_URI # or a server's, from a Secret if it has a password
                  value: sqlite:////data/mlflow.db
              resources:
                limits: {cpu: "2", memory: 8Gi}
              volumeMounts:
                - {name: results, mountPath: /data}
          volumes:
            - name: results
              persistentVolumeClaim: {claimName: results}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            automountServiceAccountToken: false
            securityContext: *user
            tolerations:
              - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
            containers:
              - name: worker
                image: *image
                securityContext: *unprivileged
                resources:
                  limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
