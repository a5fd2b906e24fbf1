"""Searching through libclient and pysolr."""

import hashlib
import io
import json
import unittest
from pathlib import Path

import d1_common.types.dataoneTypes_v2_0 as types
import d1_common.types.exceptions as errors
import pysolr
from peers import CoordinatingNode, credential, until

KELP = (Path(__file__).parents[1] / "fixtures" / "metadata" / "eml.xml").read_text()
OWNER = "CN=urn:node:owner,DC=dataone,DC=org"


def create(admin, pid, text, is_public):
    content, meta = text.encode(), types.systemMetadata()
    meta.identifier, meta.size = pid, len(content)
    meta.formatId = "https://eml.ecoinformatics.org/eml-2.2.0"
    meta.checksum = types.checksum(hashlib.sha1(content).hexdigest(), algorithm="SHA-1")
    meta.submitter = meta.rightsHolder = OWNER
    if is_public:
        meta.accessPolicy = types.accessPolicy()
        meta.accessPolicy.append(types.AccessRule(subject=["public"], permission=["read"]))
    parts = {
        "pid": pid,
        "object": ("object", io.BytesIO(content)),
        "sysmeta": ("sysmeta.xml", meta.toxml("utf-8")),
    }
    admin.POST("object", fields=parts).raise_for_status()


class Search(unittest.TestCase):
    """Thirty studies: every third is about eelgrass and every fifth is private."""

    @classmethod
    def setUpClass(cls):
        cls.cn = CoordinatingNode("search", 1)
        cls.addClassCleanup(cls.cn.stop)
        admin = cls.cn.client("admin")
        for n in range(30):
            text = KELP if n % 3 else KELP.replace("Kelp", "Eelgrass").replace("kelp", "eelgrass")
            create(admin, f"doi:10.5072/{n:02}", text, n % 5 != 0)
        until(lambda: cls.cn.cli("index", "status")["objects"] == 30)

    def solr(self, name=None):
        solr = pysolr.Solr(f"{self.cn.urls[0]}/v2/query/solr")
        solr.get_session().cert = name and credential(name)
        self.addCleanup(solr.get_session().close)
        return solr

    def test_pysolr_searches_counts_facets_and_pages(self):
        public = self.solr()
        self.assertEqual(public.search("title:eelgrass", rows=0).hits, 8)
        self.assertEqual(self.solr("owner").search("title:eelgrass", rows=0).hits, 10)
        facets = public.search("*:*", **{"facet": "on", "facet.field": "keywords"}).facets
        self.assertEqual(
            facets["facet_fields"]["keywords"], ["Westfjords", 24, "kelp", 16, "eelgrass", 8]
        )
        pages = (public.search("dives", start=at, rows=7, fl="id") for at in range(0, 28, 7))
        expected = [f"doi:10.5072/{n:02}" for n in range(30) if n % 5]
        self.assertEqual(sorted(doc["id"] for page in pages for doc in page), expected)

    def test_pysolr_posts_a_long_query_and_hears_of_a_bad_one(self):
        long = " OR ".join(f'id:"doi:10.5072/{n:02}"' for n in range(1, 200))
        self.assertEqual(self.solr().search(long, fq=["isPublic:true", "-keywords:kelp"]).hits, 8)
        with self.assertRaisesRegex(pysolr.SolrError, "hl: this parameter"):
            self.solr().search("kelp", hl="true")

    def test_libclient_searches_counts_facets_and_pages(self):
        for version in (1, 2):
            client = self.cn.client(None, version)

            def query(text, client=client):
                reply = client.query("solr", text)
                return reply if isinstance(reply, dict) else json.loads(reply.content)

            page = query('q=title:"kelp canopy"&sort=id desc&start=1&rows=2&fl=id&wt=json')
            self.assertEqual(page["response"]["numFound"], 16)
            self.assertEqual([doc["id"][-2:] for doc in page["response"]["docs"]], ["28", "26"])
            facets = query("q=eelgrass AND reefs&facet=true&facet.field=author&wt=json")
            self.assertEqual(facets["facet_counts"]["facet_fields"]["author"], ["Ada Example", 8])
            self.assertRaises(errors.InvalidRequest, query, "q=colour:red")
