"""Short files in legacy code pages."""

import pytest

WORDS = {
    "cp1251": [
        "цена",
        "Вес",
        "да нет",
        "м ж",
        "Доза мг",
        "жёлтый",
        "ЦЕНА ВЕС",
        "Темп °C",
        "Київ Львів",
    ],
    "cp949": ["온도 수율", "이름 지역", "서울 부산 대구"],
    "cp932": ["温度 収率", "東京 おおさか"],
    "gb18030": ["温度 产率", "温度 压力 时间"],
    "cp1252": ["été Größe", "à é", "µg °C m²", "Ä Ö Å", "São João"],
}


@pytest.mark.parametrize(
    ("encoding", "words"), [(name, text.split()) for name in WORDS for text in WORDS[name]]
)
def test_a_few_words_get_the_commoner_reading(read, encoding, words):
    content = "a,y\n" + "".join(f"{word},1\n" for word in words)
    assert read(content.encode(encoding))["a"].tolist() == words
