"""Requests in the shapes that MetacatUI, rdataone and other consumers of DataONE send.

Each test runs for an anonymous caller and for a signed-in one, who also sees a private package.
"""

import hashlib
import unittest
from collections import Counter
from urllib.parse import quote

import requests
from catalogue import (
    EML,
    KELP,
    OLD,
    PRIVATE,
    SNOW1,
    SNOW2,
    URCHINS,
    USER,
    Catalogue,
    data_of,
    map_of,
)
from lxml import etree, html

SITE = "http://127.0.0.1:1"
NO_PORTALS = r"-formatId:*dataone.org\/collections* AND  -formatId:*dataone.org\/portals*"
BASE = f" -obsoletedBy:* AND  {NO_PORTALS} AND formatType:METADATA"
RESULT_FIELDS = "id,seriesId,title,origin,pubDate,read_count_i,geohash_9,documents,sem_annotation"
RANKS = ("kingdom", "phylum", "class", "order", "family", "genus", "species")
MINE = " OR ".join(
    f'{it}:"{USER}"' for it in ("rightsHolder", "writePermission", "changePermission")
)
# The current public datasets, newest first.
DATASETS = [SNOW2, URCHINS, KELP, "iso", "fgdc"]

CATALOGUE: Catalogue


def setUpModule():
    global CATALOGUE
    CATALOGUE = Catalogue("clients", SITE)
    unittest.addModuleCleanup(CATALOGUE.stop)


def escaped(text):
    return "".join(f"\\{letter}" if letter in ":/-" else letter for letter in text)


def pairs(flat):
    return dict(zip(flat[::2], flat[1::2], strict=True))


class Anonymous(unittest.TestCase):
    is_signed_in = False

    def setUp(self):
        self.session = requests.Session()
        self.addCleanup(self.session.close)
        if self.is_signed_in:
            self.session.headers["Authorization"] = f"Bearer {CATALOGUE.token}"
        self.private = [PRIVATE] if self.is_signed_in else []
        self.datasets = self.private + DATASETS

    def get(self, path, pid="", status=200, **options):
        url = f"{CATALOGUE.url}{path}{quote(pid, safe='')}"
        reply = self.session.get(url, allow_redirects=False, **options)
        self.assertEqual(reply.status_code, status, reply.text)
        return reply

    def xml(self, path, pid="", status=200, **options):
        return etree.fromstring(self.get(path, pid, status, **options).content)

    def solr(self, q, more=(), **parameters):
        parameters = [("q", q), ("wt", "json"), *parameters.items(), *more]
        return self.get("/v2/query/solr/", params=parameters).json()

    def docs(self, q, **parameters):
        return self.solr(q, **parameters)["response"]["docs"]

    def ids(self, q, **parameters):
        return sorted(doc["id"] for doc in self.docs(q, **{"rows": 1000, **parameters}))

    def posted(self, q, sort="dateUploaded desc", rows="25", fl=RESULT_FIELDS):
        """As the search page asks: a multipart form, to a path that ends in a question mark."""
        form = {"q": q, "rows": rows, "start": "0", "sort": sort, "fl": fl, "wt": "json"}
        parts = {name: (None, value) for name, value in form.items()}
        reply = self.session.post(f"{CATALOGUE.url}/v2/query/solr/?", files=parts).json()
        self.assertEqual(reply["responseHeader"]["params"], form)
        self.assertEqual(reply["response"]["numFound"], len(reply["response"]["docs"]))
        return reply["response"]["docs"]

    def listed(self, q, **options):
        return [doc["id"] for doc in self.posted(q, **options)]

    def test_the_search_page_lists_current_datasets_and_their_files(self):
        docs = self.posted(BASE)
        self.assertEqual([doc["id"] for doc in docs], self.datasets)
        urchins = next(doc for doc in docs if doc["id"] == URCHINS)
        self.assertEqual(urchins["origin"][1], "Ada Example")
        self.assertEqual(urchins["geohash_9"], ["b14zg429y"])
        self.assertEqual(urchins["documents"], data_of(URCHINS))
        self.assertIn("http://terms.example/MOSAIC_reef", urchins["sem_annotation"])
        self.assertNotIn("read_count_i", urchins)
        maps = " OR ".join(escaped(map_of(pid)) for pid in (KELP, PRIVATE))
        files = self.listed(f"resourceMap:({maps}) AND formatType:DATA", rows="150", sort="id asc")
        self.assertEqual(files, [name for pid in [KELP, *self.private] for name in data_of(pid)])

    def test_every_filter_of_the_search_page(self):
        fields = ("id", "identifier", "documents", "resourceMap", "seriesId")
        years = f"[{escaped('1990-01-01T00:00:00Z')} TO {escaped('2017-12-31T00:00:00Z')}]"
        taxa = " AND ".join(
            "(" + " OR ".join(f"{rank}:*{word}*" for rank in RANKS) + ")"
            for word in ("Animal", "Ochro", "Strongy", "pallid", "acanth")
        )
        for clause, expected in [
            ("canopy", [KELP]),
            (r"\"snow depth\"", [SNOW2]),
            ("documents:*", [*self.private, SNOW2, URCHINS, KELP]),
            (r"datasource:urn\:node\:SOUTH", [URCHINS, "iso"]),
            ("-isPublic:true", self.private),
            (
                "beginDate:[1990-01-01T00:00:00Z TO *] AND endDate:[* TO 2020-12-31T00:00:00Z]",
                [KELP],
            ),
            ("(" + " OR ".join(rf'{it}:"10.5072\/KELP"' for it in fields) + ")", [KELP]),
            ("attribute:biomass", [URCHINS]),
            ("originText:Sample", [URCHINS, "fgdc"]),
            ("siteText:Yukon", [URCHINS]),
            ("projectText:reefs", [URCHINS]),
            (taxa, [URCHINS]),
            (f"(datePublished:{years} OR dateUploaded:{years})", ["iso", "fgdc"]),
            ('sem_annotation:"http://terms.example/MOSAIC_reef"', [URCHINS]),
            ("geohash_2:(b1 OR s0)", [URCHINS]),
            (f"({MINE})", [*self.private, KELP]),
        ]:
            with self.subTest(clause):
                self.assertEqual(self.listed(f"{clause} AND {BASE}"), expected)

    def test_every_order_of_the_sort_menu(self):
        by_title = [KELP, URCHINS, "fgdc", *self.private, "iso", SNOW2]
        by_author = [*self.private, "iso", SNOW2, KELP, URCHINS, "fgdc"]
        self.assertEqual(self.listed(BASE, sort="id asc"), sorted(self.datasets))
        self.assertEqual(self.listed(BASE, sort="titlestr asc"), by_title)
        self.assertEqual(self.listed(BASE, sort="authorSurNameSort asc,id asc"), by_author)

    def test_the_year_slider_and_the_suggestions_of_each_box(self):
        for field, order, date in [
            ("beginDate", "asc", "1948-01-01"),
            ("endDate", "desc", "2018-02-28"),
        ]:
            q = f"{BASE} AND {field}:[1800-01-01T00:00:00Z TO 2030-01-01T11:10:31.868Z]"
            docs = self.docs(q, rows=1, fl=field, sort=f"{field} {order}")
            self.assertEqual(docs, [{field: f"{date}T00:00:00Z"}])

        options = "rows=0&facet=true&facet.sort=count&facet.mincount=1&facet.limit=-1&wt=json&"
        fields = ("keywords", "origin", "id", "attribute", "site", "geohash_1", *RANKS)
        boxes = "".join(f"facet.field={field}&" for field in fields)
        reply = self.get(f"/v2/query/solr/?q={quote(BASE)}&{boxes}{options}").json()
        facets = {name: pairs(flat) for name, flat in reply["facet_counts"]["facet_fields"].items()}
        self.assertEqual(facets["id"], dict.fromkeys(self.datasets, 1))
        self.assertEqual(next(iter(facets["origin"].items())), ("Ada Example", 3))
        self.assertEqual("Abe" in facets["origin"], self.is_signed_in)
        self.assertEqual(facets["keywords"]["sea ice"], 1)
        self.assertEqual((facets["attribute"]["length"], facets["attribute"]["biomass"]), (1, 1))
        self.assertEqual(facets["site"], {"A salt marsh": 1, "Outer Yukon reef": 1})
        self.assertEqual(facets["genus"], {"Strongylocentrotus": 1, "Tringa": 1})
        self.assertEqual(facets["geohash_1"], {"b": 1, "g": 1})

    def landing(self, name):
        q = f'(id:"{escaped(name)}" OR seriesId:"{escaped(name)}")'
        fields = "id,title,attributeName,isAuthorized,read_count_i,isService,project,archived"
        return self.docs(q, rows=1000, archived="archived:*", fl=fields, sort="id asc")

    def test_landing_pages_of_current_old_series_archived_private_and_missing_datasets(self):
        urchins = {"id": URCHINS, "title": "Long-term urchin counts", "project": ["Cold reefs"]}
        urchins |= {"attributeName": ["mass", "gonad"], "isService": True, "archived": False}
        self.assertEqual(self.landing(URCHINS), [urchins])
        self.assertEqual([doc["id"] for doc in self.landing("snow-series")], [SNOW1, SNOW2])
        self.assertEqual(self.landing(SNOW1)[0]["title"], "Snow depth, first")
        self.assertEqual(
            [(it["title"], it["archived"]) for it in self.landing(OLD)], [("Withdrawn moss", True)]
        )
        self.assertEqual([doc["id"] for doc in self.landing(PRIVATE)], self.private)
        self.get("/v2/meta/", PRIVATE, 200 if self.is_signed_in else 401)
        self.assertEqual(self.landing("nothing"), [])
        self.get("/v2/meta/", "nothing", 404)

        for pid in (KELP, OLD, *self.private):
            q = f'(resourceMap:"{escaped(map_of(pid))}" OR id:"{escaped(map_of(pid))}")'
            members = self.ids(q, archived="archived:*", fl="id,prov_instanceOfClass")
            self.assertEqual(members, sorted([pid, map_of(pid), *data_of(pid)]))
            location = self.get("/v2/resolve/", map_of(pid), 303).headers["Location"]
            self.assertTrue(location.endswith(quote(map_of(pid), safe=":")), location)
        self.get(
            f"/v2/isAuthorized/{quote(KELP, safe='')}?action=write",
            status=200 if self.is_signed_in else 401,
        )
        everything = self.docs(f'id:"{KELP}"', fl="*", rows=1)[0]
        self.assertEqual((everything["northBoundCoord"], everything["keywords"][0]), (66.5, "kelp"))

    def test_the_view_of_a_landing_page_and_the_parent_of_a_nested_package(self):
        self.assertEqual(self.xml("/v2/views").xpath("option/text()"), ["default", "metacatui"])
        for pid in (URCHINS, OLD, *self.private):
            reply = self.get("/v2/views/metacatui/", pid)
            self.assertTrue(reply.headers["Content-Type"].startswith("text/html"))
            self.assertIn('id="Metadata"', reply.text)
            form = html.fragment_fromstring(reply.text).find("form[@class='form-horizontal']")
            self.assertEqual(form.xpath("*[@class='entitydetails']/@data-id"), data_of(pid))
        self.get("/v2/views/metacatui/", PRIVATE, 200 if self.is_signed_in else 401)

        q = f'((formatType:METADATA AND resourceMap:"{map_of(KELP)}") OR id:"{map_of(KELP)}")'
        grouping = [("group", "true"), ("group.field", "formatType"), ("group.limit", -1)]
        groups = self.solr(q, grouping, fl="id")["grouped"]["formatType"]["groups"]
        self.assertEqual(
            {group["groupValue"]: group["doclist"]["docs"] for group in groups},
            {"METADATA": [{"id": KELP}], "RESOURCE": [{"id": map_of(KELP)}]},
        )

    def statistics(self, q, fq, more, pids):
        """Checks what both statistics requests have against the objects themselves."""
        shared = {"rows": 0, "stats": "true", "stats.field": "size", "facet": "true", "fq": fq}
        shared |= {"facet.limit": -1, "facet.field": "formatId", "facet.range": "dateUploaded"}
        shared |= {"f.formatId.facet.mincount": 1, "f.formatId.facet.missing": "false"}
        shared |= {"f.dateUploaded.facet.missing": "true", "facet.range.gap": "+1MONTH"}
        shared |= {"facet.range.start": "1900-01-01T00:00:00.000Z"}
        shared |= {"facet.range.end": "2029-12-24T11:13:54.557Z"}
        reply = self.solr(q, more, **shared)
        objects, facets = [CATALOGUE.objects[pid] for pid in pids], reply["facet_counts"]
        self.assertEqual(reply["response"]["numFound"], len(objects))
        size = reply["stats"]["stats_fields"]["size"]["sum"]
        self.assertEqual(size, sum(len(it.content) for it in objects))
        formats = pairs(facets["facet_fields"]["formatId"])
        self.assertEqual(formats, Counter(it.format for it in objects))
        months = pairs(facets["facet_ranges"]["dateUploaded"]["counts"])
        self.assertEqual(len(months), 130 * 12)
        uploads = Counter(f"{it.uploaded[:7]}-01T00:00:00Z" for it in objects)
        self.assertEqual(+Counter(months), uploads)
        return facets

    def test_the_statistics_of_the_summary_of_a_node_and_of_a_profile(self):
        more = [("facet.query", "{!key=<1950}(beginDate:[* TO 1949-12-31T23:59:59.999Z/YEAR])")]
        for year in range(1950, 2030, 10):
            begun = f"beginDate:[* TO {year + 9}-12-31T23:59:59.999Z/YEAR]"
            lasting = f"endDate:[{year}-01-01T00:00:00.000Z/YEAR TO *]"
            more.append(("facet.query", f"{{!key={year}-{year + 9}}}({begun} AND {lasting})"))
        for field in ("beginDate", "endDate"):
            more += [("facet.field", field), (f"f.{field}.facet.mincount", 1)]
            more += [(f"f.{field}.facet.missing", "false")]
        metadata = f"{NO_PORTALS} AND formatType:METADATA AND -obsoletedBy:*"
        facets = self.statistics("*:* ", metadata, more, self.datasets)
        self.assertEqual(list(facets["facet_queries"])[:2], ["<1950", "1950-1959"])
        self.assertEqual(list(facets["facet_queries"].values()), [1, 1, 0, 0, 0, 0, 0, 1, 0])
        ends = ["1955-08-01T00:00:00Z", 1, "2018-02-28T00:00:00Z", 1]
        self.assertEqual(facets["facet_fields"]["endDate"], ends)
        node = r"datasource:urn\:node\:SOUTH"
        self.statistics(node, metadata, more, [URCHINS, "iso"])
        self.statistics(f"({MINE})", metadata, more, [KELP, *self.private])

        join = "{!join from=resourceMap to=resourceMap}"
        for q, packages in [
            ("*:* ", [KELP, URCHINS, SNOW1, SNOW2, *self.private]),
            (join + node, [URCHINS]),
            (f"({MINE})", [KELP, *self.private]),
        ]:
            files = [name for pid in packages for name in data_of(pid)]
            self.statistics(q, "formatType:DATA AND -obsoletedBy:*", [], files)
        replicas = rf"replicaMN:urn\:node\:CN AND  -datasource:urn\:node\:CN AND {metadata}"
        self.assertEqual(self.solr(replicas, rows=0)["response"]["numFound"], len(self.datasets))

    def test_portals_and_a_nodes_data_tab(self):
        q = r"(formatId:*dataone.org\/portals* AND -obsoletedBy:*)"
        portals = self.posted(q, rows="99999", fl="id,label,logo,writePermission,changePermission")
        self.assertEqual(
            portals, [{"id": "portal", "label": "Cold-Reefs", "logo": "urn:uuid:logo"}]
        )
        self.assertEqual(self.ids('label:"cold-reefs" OR seriesId:"cold-reefs"'), ["portal"])
        self.assertEqual(self.ids('isPartOf:"urn:uuid:reefs"'), [KELP])
        definition = self.docs("id:portal", fl="collectionQuery")[0]["collectionQuery"]
        self.assertEqual(self.ids(definition, fq=NO_PORTALS), [KELP, URCHINS])
        as_metacatui_asks = r'(text:*"urchin count"*) OR isPartOf:"urn\:uuid\:reefs"'
        self.assertEqual(self.ids(as_metacatui_asks, fq=NO_PORTALS), [KELP, URCHINS])
        hidden = r"-formatId:(*dataone.org\/collections* OR *dataone.org\/portals*)"
        current = f"((-obsoletedBy:* AND {hidden}) AND formatType:METADATA)"
        tab = rf"((datasource:urn\:node\:SOUTH) AND {current})"
        self.assertEqual(self.listed(tab), [URCHINS, "iso"])

    def test_what_every_page_and_the_profile_ask_beside_searches(self):
        nodes = self.xml("/v2/node/").xpath("node/identifier/text()")
        self.assertEqual(sorted(nodes), ["urn:node:CN", "urn:node:NORTH", "urn:node:SOUTH"])
        # The user has no account, so the site shows the subject in place of a name.
        self.get("/v2/accounts/", USER, 404)
        self.get("/v2/accounts/pendingmap/", USER, 404)
        self.assertEqual(len(self.xml("/v2/accounts/?query=nobody")), 0)
        self.assertIn(EML, self.xml("/v2/formats").xpath("objectFormat/formatId/text()"))
        self.assertIn("geohash_9", self.xml("/v2/query/solr").xpath("queryField/name/text()"))
        # Sign-in is off here, and the site must be able to read that.
        token_url = CATALOGUE.url.removesuffix("/cn") + "/portal/token"
        refusal = self.session.get(token_url, headers={"Origin": SITE})
        self.assertEqual(refusal.status_code, 404)
        self.assertEqual(refusal.headers["Access-Control-Allow-Origin"], SITE)

    def test_rdataone_connects_and_reads(self):
        for bare in ("", "/"):
            versions = self.xml(bare).xpath("services/service[@name='CNCore']/@version")
            self.assertEqual(max(versions), "v2")
        self.get("/v2/monitor/ping")
        self.assertEqual(self.xml("/v2/formats/", "text/csv").findtext("formatType"), "DATA")
        self.assertEqual(self.xml("/v2/meta/", "snow-series").findtext("identifier"), SNOW2)
        content = CATALOGUE.objects[KELP].content
        self.assertEqual(self.get("/v2/object/", KELP).content, content)
        self.assertEqual(self.xml("/v2/checksum/", KELP).text, hashlib.sha1(content).hexdigest())
        data = data_of(KELP)[0]
        location = self.xml("/v2/resolve/", data, 303).findtext("objectLocation/url")
        self.assertEqual(requests.get(location).content, CATALOGUE.objects[data].content)
        filters = {"replicaStatus": "TRUE", "fromDate": "2021-01-01T01:01:01.000+00:00"}
        listing = self.xml(
            "/v2/object", params={**filters, "formatId": EML, "start": 0, "count": 5}
        )
        self.assertEqual(listing.xpath("objectInfo/identifier/text()"), [SNOW2, *self.private])
        self.assertEqual(self.xml("/v2/query").findtext("queryEngine"), "solr")

        status = 200 if self.is_signed_in else 401
        identity = self.xml("/v2/diag/subject", status=status).findtext("person/subject")
        self.assertEqual(identity, USER if self.is_signed_in else None)
        reserved = self.session.post(f"{CATALOGUE.url}/v2/reserve", files={"pid": (None, "mine")})
        self.assertEqual(reserved.status_code, status)
        if self.is_signed_in:
            self.get("/v2/reserve/mine", params={"subject": USER})

    def test_rdataone_searches_in_xml_and_knows_every_type_in_the_reply(self):
        def found(query):
            return self.xml(f"/v2/query/solr/?{query}").xpath("result/doc/str[@name='id']/text()")

        current = "fq=formatType:METADATA+AND+-obsoletedBy:*"
        self.assertEqual(found(f'q=resourceMap:"{map_of(KELP)}"&{current}&fl=id,documents'), [KELP])
        self.assertEqual(found('q=id:*&fq=abstract:"urchins"&fq=attribute:"biomass"'), [URCHINS])
        self.assertEqual(found('q=(attribute:gonad) and (attribute:"Wet mass")&wt=xml'), [URCHINS])
        self.assertEqual(found("q=title:private&fl=id,attributeName"), self.private)
        everything = self.xml("/v2/query/solr/?q=*:*&rows=100")
        types = {element.tag for element in everything.xpath("result/doc//*")}
        self.assertEqual(types, {"str", "long", "float", "bool", "date", "arr"})

    def test_the_look_ups_of_other_consumers(self):
        data = CATALOGUE.objects[data_of(KELP)[0]]
        by_hash = self.docs(f"checksum:{hashlib.sha1(data.content).hexdigest()}", fl="dataUrl")
        self.assertEqual(requests.get(by_hash[0]["dataUrl"]).content, data.content)
        maps = f'"{map_of(KELP)}" OR "{map_of(PRIVATE)}"'
        polar = "(northBoundCoord:[60 TO *] OR southBoundCoord:[* TO -50]) AND -obsoletedBy:*"
        for q, expected in [
            (f'identifier:"{KELP}"', [KELP]),
            (
                f"identifier:({maps}) AND -obsoletedBy:*",
                [map_of(it) for it in (KELP, *self.private)],
            ),
            (f'documents:"{data.pid}" AND formatType:"METADATA"', [KELP]),
            ("sem_annotation:*MOSAIC* AND (*:* NOT obsoletedBy:*)", [URCHINS]),
            ("dateModified:[2017-01-01T00:00:00Z TO 2018-06-01T00:00:00Z]", ["fgdc", "iso"]),
            (f"{polar} AND beginDate:[* TO 2020-01-01T23:59:59.999999Z]", [KELP]),
            ("dives AND documents:[* TO *]", [KELP]),
            ("geohash_4:(b14z 9q49)", [URCHINS]),
        ]:
            with self.subTest(q):
                self.assertEqual(self.ids(q, fl="identifier, id,score"), expected)
        in_v1 = self.xml("/v1/query/solr?q=transects&facet=true&facet.field=geohash_5&rows=0")
        self.assertEqual(in_v1.xpath("//lst[@name='geohash_5']/int/@name"), ["b14zg"])
        self.get("/v2/query/solr/?q=datemodified:[NOW-10MINUTE TO *]", status=400)
        self.get("/v2/query/logsolr/?q=event:read", status=404)


class SignedIn(Anonymous):
    is_signed_in = True
