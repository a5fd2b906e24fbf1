"""A small federation with the kinds of dataset that DataONE's clients treat differently."""

import hashlib
import json
import time
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import quote

import jwt
from peers import CoordinatingNode, Member, credential, until

FIXTURES = Path(__file__).parents[1] / "fixtures" / "metadata"
EML = "https://eml.ecoinformatics.org/eml-2.2.0"
ORE = "http://www.openarchives.org/ore/terms"
# The signed-in caller.
USER = "http://orcid.org/0000-0000-0000-0001"
OTHER_OWNER = "CN=owner,DC=dataone,DC=org"

KELP, URCHINS, OLD, PRIVATE = (f"doi:10.5072/{it}" for it in ("KELP", "URCHINS", "OLD", "PRIVATE"))
SNOW1, SNOW2 = "doi:10.5072/SNOW1", "doi:10.5072/SNOW2"


@dataclass(frozen=True)
class Object:
    pid: str
    content: bytes
    format: str
    node: str = "NORTH"
    uploaded: str = "2020-03-15T00:00:00Z"
    owner: str = OTHER_OWNER
    # Each subject with its permission.
    rules: tuple[tuple[str, str], ...] = (("public", "read"),)
    # Further elements of the system metadata.
    more: str = ""

    def system_metadata(self) -> str:
        allow = "<allow><subject>{}</subject><permission>{}</permission></allow>"
        rules = "".join(allow.format(*rule) for rule in self.rules)
        return f"""<d1:systemMetadata xmlns:d1="http://ns.dataone.org/service/types/v2.0">
            <identifier>{self.pid}</identifier><formatId>{self.format}</formatId>
            <size>{len(self.content)}</size>
            <checksum algorithm="SHA-1">{hashlib.sha1(self.content).hexdigest()}</checksum>
            <submitter>{self.owner}</submitter><rightsHolder>{self.owner}</rightsHolder>
            <accessPolicy>{rules}</accessPolicy><replicationPolicy replicationAllowed="false"/>
            <dateUploaded>{self.uploaded}</dateUploaded>
            <dateSysMetadataModified>{self.uploaded}</dateSysMetadataModified>
            <originMemberNode>urn:node:{self.node}</originMemberNode>
            <authoritativeMemberNode>urn:node:{self.node}</authoritativeMemberNode>
            {self.more}</d1:systemMetadata>"""


def map_of(pid: str) -> str:
    return f"resource_map_{pid}"


def data_of(pid: str) -> list[str]:
    return [f"urn:uuid:{pid.split('/')[1]}-data-{number}" for number in (1, 2)]


def resource_map(pid: str, cn_url: str) -> bytes:
    def address(name: str) -> str:
        return f"{cn_url}/v2/resolve/{quote(name, safe='')}"

    def link(verb: str, name: str, fragment: str = "") -> str:
        return f'<{verb} rdf:resource="{address(name)}{fragment}"/>'

    def described(name: str, links: str) -> str:
        identifier = f"<dcterms:identifier>{name}</dcterms:identifier>"
        return f'<rdf:Description rdf:about="{address(name)}">{identifier}{links}</rdf:Description>'

    own, data = map_of(pid), data_of(pid)
    is_member = link("ore:isAggregatedBy", own, "#aggregation")
    is_in_portal = "<schema:isPartOf>urn:uuid:reefs</schema:isPartOf>" if pid == KELP else ""
    documents = "".join(link("cito:documents", name) for name in data)
    return f"""<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"
        xmlns:ore="{ORE}/" xmlns:dcterms="http://purl.org/dc/terms/"
        xmlns:cito="http://purl.org/spar/cito/" xmlns:schema="https://schema.org/">
      <ore:ResourceMap rdf:about="{address(own)}">
        <dcterms:identifier>{own}</dcterms:identifier>{link("ore:describes", own, "#aggregation")}
      </ore:ResourceMap>
      <ore:Aggregation rdf:about="{address(own)}#aggregation">
        {link("ore:isDescribedBy", own)}
        {"".join(link("ore:aggregates", name) for name in (pid, *data))}
      </ore:Aggregation>
      {described(pid, is_member + documents + is_in_portal)}
      {"".join(described(name, is_member + link("cito:isDocumentedBy", pid)) for name in data)}
    </rdf:RDF>""".encode()


def package(metadata: Object, cn_url: str, shared: str = "") -> list[Object]:
    """The metadata, its map and two tables of 100 and 200 bytes. All of them get `shared`."""
    pid = metadata.pid
    content = resource_map(pid, cn_url)
    rest = [replace(metadata, pid=map_of(pid), content=content, format=ORE, more=shared)]
    for number, name in enumerate(data_of(pid), start=1):
        content = f"{name},count\n".encode().ljust(100 * number, b"0")
        more = f"{shared}<fileName>table-{number}.csv</fileName>"
        rest.append(replace(metadata, pid=name, content=content, format="text/csv", more=more))
    return [replace(metadata, more=shared + metadata.more), *rest]


def study(pid: str, title: str, surname: str) -> Object:
    """An EML document that has only a title, an abstract and a creator."""
    creator = f"<creator><individualName><surName>{surname}</surName></individualName></creator>"
    dataset = f"<title>{title}</title>{creator}<abstract><para>{title} by hand.</para></abstract>"
    document = f'<eml:eml xmlns:eml="{EML}"><dataset>{dataset}</dataset></eml:eml>'
    return Object(pid, document.encode(), EML)


def fixture(pid: str, name: str, format_id: str) -> Object:
    return Object(pid, (FIXTURES / name).read_bytes(), format_id)


def objects(cn_url: str) -> list[Object]:
    in_series = "<seriesId>snow-series</seriesId>"
    may_write = (("public", "read"), (USER, "write"))
    first_snow = f"{in_series}<obsoletedBy>{SNOW2}</obsoletedBy>"
    second_snow = f"{in_series}<obsoletes>{SNOW1}</obsoletes>"
    packages = [
        replace(fixture(KELP, "eml.xml", EML), rules=may_write, uploaded="2019-05-01T00:00:00Z"),
        replace(fixture(URCHINS, "eml-detailed.xml", EML), node="SOUTH"),
        replace(study(SNOW1, "Snow depth, first", "Zed"), more=first_snow),
        replace(
            study(SNOW2, "Snow depth", "de Vale"), more=second_snow, uploaded="2022-01-01T00:00:00Z"
        ),
        replace(
            study(PRIVATE, "Private nests", "Abe"),
            owner=USER,
            rules=(),
            uploaded="2023-01-01T00:00:00Z",
        ),
    ]
    iso = fixture("iso", "iso-service.xml", "http://www.isotc211.org/2005/gmd")
    fgdc = fixture("fgdc", "fgdc-detailed.xml", "FGDC-STD-001.1-1999")
    portal = fixture("portal", "portal.xml", "https://purl.dataone.org/portals-1.1.0")
    return [
        *(part for metadata in packages for part in package(metadata, cn_url)),
        *package(study(OLD, "Withdrawn moss", "Yew"), cn_url, "<archived>true</archived>"),
        replace(iso, node="SOUTH", uploaded="2018-01-01T00:00:00Z"),
        replace(fgdc, uploaded="2017-01-01T00:00:00Z"),
        replace(portal, owner=USER, more="<seriesId>urn:uuid:reefs</seriesId>"),
    ]


class Catalogue:
    """One host that has harvested and indexed `objects` from two Member Nodes."""

    def __init__(self, name: str, allowed_origin: str) -> None:
        signer_certificate, signer_key = credential("signer")
        self.cn = CoordinatingNode(
            name,
            1,
            D1CN_AUTH__TOKEN_KEYS=json.dumps([signer_certificate]),
            D1CN_HTTP__ALLOWED_ORIGINS=json.dumps([allowed_origin]),
        )
        self.url = self.cn.urls[0]
        claims = {"sub": USER, "userId": USER, "exp": int(time.time()) + 86_400}
        self.token = jwt.encode(claims, Path(signer_key).read_text(), algorithm="RS256")
        self.members = {it: Member(it, self.cn, "--control") for it in ("NORTH", "SOUTH")}
        self.objects = {it.pid: it for it in objects(self.url)}
        for each in self.objects.values():
            self.members[each.node].put(each.system_metadata(), each.content)
        for node in self.members:
            self.cn.cli("node", "approve", node)
        until(self._is_settled)

    def _is_settled(self) -> bool:
        has_copies = "q=replicaMN:*TH&fq=formatType:DATA+OR+replicaMN:*CN"
        found = json.loads(self.cn.admin(f"/api/search?archived=*:*&{has_copies}"))
        is_whole = found["response"]["numFound"] == len(self.objects)
        return is_whole and self.cn.cli("index", "status")["lag"] == 0

    def stop(self) -> None:
        for member in self.members.values():
            member.stop()
        self.cn.stop()
