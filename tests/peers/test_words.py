"""The words that d1cn makes of a text, against those that Lucene's standard tokenizer makes."""

import os
import random
import subprocess
import unittest
from pathlib import Path
from xml.sax.saxutils import escape

import requests
from peers import CoordinatingNode, until
from test_search import create

TEXTS = """\
doi:10.5072/KELP
resource_map_doi:10.5072/KELP
doi:10.18739/A2RZ6X_v2
urn:uuid:ab-12
urn:uuid:4852b15a-9c05-480b-b91d-fa34a59ce073
resource_map_urn:uuid:cd489c7e-be88
knb-lter-luq.76.2
ark:/13030/m5xp7dmq/1/cadwsap-s3610008-003.xml
https://pasta.example/package/metadata/eml/edi/12/3?ver=2021-06-01T10:30:00.5-05:00
{859BFECB-20E0-483A-9DD7-405DDBCE9052}
gov.noaa.nodc:0117682.1.1
AW02XX_001CTDXXXXR00_20150203_10day.1.jpg
_leading trailing_ __ a__b 1_000
long-term data, 1,234.5 mg/L; 3;4 and 5,a
Frank's "plots" can't rock'n'roll 'quoted' 90's O’Brien
U.S.A. e.g., Ph.D. St.John end.Start a.1 1.a
someone@site.example AT&T C++ #tag $5 50% a+b=c <i>
CO2 CO₂ km² m³/s ½ δ¹⁸O 10°C 5µm 3×4
Ísafjörður Straße Œuvre naïve l·l İzmir
Ελληνικά κείμενα, Русский текст, עברית צה"ל, العربية ١٢٣
北极海冰 ひらがな カタカナ・テスト 한국어 ＦＵＬＬ１２
हिन्दी पाठ ภาษาไทย ง่าย ພາສາລາວ
en–dash em—dash non\u2011breaking soft\u00adhyphen zero\u200bwidth a\u00a0b""".splitlines()


def generated(count):
    """Seeded runs of the characters whose neighbours decide whether they end a word."""
    chance = random.Random(1)
    return ["x " + "".join(chance.choices("aBé12.,:;'_-/ ", k=24)) for _ in range(count)]


def lucene_words(texts):
    jars = Path(os.environ["LUCENE_JARS"])
    class_path = [next(jars.glob(f"lucene-{name}-8*.jar")) for name in ("core", "analyzers-common")]
    program = Path(__file__).with_name("LuceneWords.java")
    command = ["java", "-cp", ":".join(map(str, class_path)), program]
    done = subprocess.run(command, input="\n".join(texts), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return [line.split("\t") for line in done.stdout.splitlines()]


class Words(unittest.TestCase):
    def test_a_title_is_split_into_the_words_that_lucene_finds(self):
        cn = CoordinatingNode("words", 1)
        self.addCleanup(cn.stop)
        texts, admin = TEXTS + generated(100), cn.client("admin")
        for number, text in enumerate(texts):
            document = f"<eml><dataset><title>{escape(text)}</title></dataset></eml>"
            create(admin, f"text{number}", document, is_public=True)
        until(lambda: cn.cli("index", "status")["objects"] == len(texts))

        with requests.Session() as session:
            for number, (text, words) in enumerate(zip(texts, lucene_words(texts), strict=True)):
                # The facet lists the indexed words, and the phrase checks their order.
                phrase = " ".join(words).replace('"', '\\"')
                query = {"q": f"id:text{number}", "facet.field": "title", "wt": "json"}
                query |= {"facet.query": f'{{!key=phrase}}title:"{phrase}"'}
                reply = session.get(f"{cn.urls[0]}/v2/query/solr/", params=query).json()
                with self.subTest(text):
                    facets = reply["facet_counts"]
                    self.assertEqual(set(facets["facet_fields"]["title"][::2]), set(words))
                    self.assertEqual(facets["facet_queries"], {"phrase": 1})
