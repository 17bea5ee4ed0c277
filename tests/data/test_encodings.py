"""Files in the code pages that spreadsheets on Windows save."""

import pytest

WORDS = {
    "cp1251": ["цена вес доза", "Київ Львів", "ЦЕНА ВЕС", "Температура Урожай Сорт"],
    "cp949": ["온도 수율", "이름 지역", "서울 부산 대구"],
    "cp932": ["温度 収率", "東京 おおさか", "①試料 ②温度 データ"],
    "gb18030": ["温度 压力 时间", "北京 上海 广州 产量"],
    "cp950": ["溫度 產率"],
    "cp1252": ["été Größe", "à é", "µg °C m²", "Ä Ö Å", "São João", "µg/L", "£ ¥", "“so” –so"],
}


@pytest.mark.parametrize(
    ("encoding", "words"), [(name, text.split()) for name in WORDS for text in WORDS[name]]
)
def test_a_few_words_reveal_the_encoding(read, encoding, words):
    content = "a,y\n" + "".join(f"{word},1\n" for word in words)
    assert read(content.encode(encoding))["a"].tolist() == words
