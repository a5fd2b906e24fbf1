"""Every method that d1cn serves, through libclient, in both versions."""

import hashlib
import io
import json
import re
import unittest

import d1_common.types.dataoneTypes_v1 as v1
import d1_common.types.dataoneTypes_v2_0 as v2
import d1_common.types.exceptions as errors
import requests
from lxml import etree
from peers import PKI, CoordinatingNode, free_port, run, until

OWNER = "CN=urn:node:owner,DC=dataone,DC=org"
STRANGER = "CN=urn:node:stranger,DC=dataone,DC=org"
EML = "eml://ecoinformatics.org/eml-2.1.1"
BYTES = b"<eml/>"


def meta_for(types, pid):
    meta = types.systemMetadata()
    meta.identifier, meta.formatId, meta.size = pid, EML, len(BYTES)
    meta.checksum = types.checksum(hashlib.sha1(BYTES).hexdigest(), algorithm="SHA-1")
    meta.submitter = meta.rightsHolder = OWNER
    return meta


def node_for(types, name):
    node = types.node(replicate=False, synchronize=False, type="mn", state="up")
    node.identifier, node.name, node.description = f"urn:node:{name}", name, "A test node"
    node.baseURL = f"https://127.0.0.1:{free_port()}/mn"
    node.subject.append(f"CN=urn:node:{name},DC=dataone,DC=org")
    node.contactSubject.append(OWNER)
    return node


def file_part(document):
    return ("part.xml", document.toxml("utf-8"))


class Api(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.cn = CoordinatingNode("api", 1)
        cls.addClassCleanup(cls.cn.stop)

    def use_version(self, version):
        self.version, self.types = version, {1: v1, 2: v2}[version]
        clients = (self.cn.client(it, version) for it in (None, "owner", "stranger", "admin"))
        self.public, self.owner, self.stranger, self.admin = clients

    def in_both_versions(self, check):
        for version in (1, 2):
            self.use_version(version)
            with self.subTest(version=version):
                check()

    def result(self, client, response, kind=None):
        """For the methods that libclient can send but has no name for."""
        if kind is None:
            return client._read_boolean_response(response)
        return client._read_dataone_type_response(response, kind)

    def create(self, name):
        pid = f"doi:10.5072/{name}+{self.version}%2F;é?"
        parts = {
            "pid": pid,
            "object": ("object", io.BytesIO(BYTES)),
            "sysmeta": file_part(meta_for(self.types, pid)),
        }
        created = self.result(self.admin, self.admin.POST("object", fields=parts), "Identifier")
        self.assertEqual(created.value(), pid)
        return pid

    def serial(self, pid):
        return self.admin.getSystemMetadata(pid).serialVersion

    def join(self, name):
        client, node = self.cn.client(name, self.version), node_for(self.types, name)
        self.assertTrue(client.register(node))
        self.cn.cli("node", "approve", name)
        return client, node

    def test_core(self):
        def check():
            public = self.public
            self.assertTrue(public.ping())
            self.assertEqual(self.result(public, public.GET(""), "Node").type, "cn")
            self.assertEqual(public.listFormats().total, 160)
            self.assertEqual(public.getFormat(EML).formatType, "METADATA")
            self.assertRaises(errors.NotFound, public.getFormat, "no/such")
            self.assertIn("MD5", list(public.listChecksumAlgorithms().algorithm))
            pid = self.create("log")
            entries = self.owner.getLogRecords(event="create").logEntry
            self.assertIn(pid, [entry.identifier.value() for entry in entries])
            self.assertEqual(self.stranger.getLogRecords(event="delete").total, 0)
            self.assertGreater(self.admin.getLogRecords().total, 0)

        self.in_both_versions(check)

    def test_identifiers(self):
        def check():
            pid = f"reserved/{self.version}"
            self.assertRaises(errors.NotAuthorized, self.public.reserveIdentifier, pid)
            self.assertFalse(self.public.hasReservation(pid, OWNER))
            self.assertEqual(self.owner.reserveIdentifier(pid).value(), pid)
            self.assertRaises(errors.IdentifierNotUnique, self.owner.reserveIdentifier, pid)
            self.assertRaises(errors.NotAuthorized, self.stranger.reserveIdentifier, pid)
            self.assertTrue(self.public.hasReservation(pid, OWNER))
            self.assertRaises(errors.NotAuthorized, self.public.hasReservation, pid, STRANGER)
            generated = self.owner.generateIdentifier("UUID").value()
            self.assertTrue(
                generated.startswith("urn:uuid:") and self.public.hasReservation(generated, OWNER)
            )
            self.assertRaises(errors.InvalidRequest, self.owner.generateIdentifier, "DOI")

        self.in_both_versions(check)

    def test_reading(self):
        def check():
            pid, owner = self.create("read"), self.owner
            self.assertEqual(owner.get(pid).content, BYTES)
            self.assertEqual(owner.getSystemMetadata(pid).identifier.value(), pid)
            self.assertEqual(owner.describe(pid)["DataONE-ObjectFormat"], EML)
            self.assertEqual(owner.getChecksum(pid).algorithm, "SHA-1")
            self.assertEqual(
                owner.resolve(pid).objectLocation[0].nodeIdentifier.value(), "urn:node:CN"
            )
            self.assertIn(
                pid, [it.identifier.value() for it in owner.listObjects(formatId=EML).objectInfo]
            )
            self.assertEqual(self.admin.GET(["replica", pid]).content, BYTES)
            self.assertTrue(owner.isAuthorized(pid, "changePermission"))
            self.assertFalse(self.stranger.isAuthorized(pid, "read"))
            for method in ("get", "getSystemMetadata", "describe", "getChecksum", "resolve"):
                self.assertRaises(errors.NotAuthorized, getattr(self.stranger, method), pid)
                self.assertRaises(errors.NotFound, getattr(owner, method), "unknown")

        self.in_both_versions(check)

    def test_setters(self):
        def check():
            pid, successor, owner = self.create("set"), self.create("next"), self.owner
            access = v1.accessPolicy(allow=[v1.AccessRule(subject=["public"], permission=["read"])])
            self.assertRaises(errors.NotAuthorized, self.stranger.setAccessPolicy, pid, access, 1)
            self.assertRaises(errors.VersionMismatch, owner.setAccessPolicy, pid, access, 99)
            self.assertTrue(owner.setAccessPolicy(pid, access, self.serial(pid)))
            policy = v1.replicationPolicy(replicationAllowed=True, numberReplicas=4)
            self.assertTrue(owner.setReplicationPolicy(pid, policy, self.serial(pid)))
            self.assertTrue(owner.setObsoletedBy(pid, successor, self.serial(pid)))
            self.assertRaises(errors.InvalidRequest, owner.setObsoletedBy, successor, pid, 1)
            self.assertEqual(owner.archive(pid).value(), pid)
            self.assertTrue(owner.setRightsHolder(pid, STRANGER, self.serial(pid)))
            meta = self.public.getSystemMetadata(pid)
            self.assertEqual(
                (
                    meta.rightsHolder.value(),
                    meta.obsoletedBy.value(),
                    meta.replicationPolicy.numberReplicas,
                ),
                (STRANGER, successor, 4),
            )
            self.assertTrue(meta.archived and meta.serialVersion == 6)
            self.assertRaises(
                errors.NotAuthorized, self.result, owner, owner.DELETE(["object", pid])
            )
            self.assertEqual(
                self.result(self.admin, self.admin.DELETE(["object", pid]), "Identifier").value(),
                pid,
            )
            self.assertRaises(errors.NotFound, self.public.getSystemMetadata, pid)

        self.in_both_versions(check)

    def test_registering_records(self):
        def check():
            pid, admin = f"registered.{self.version}", self.admin
            parts = {"pid": pid, "sysmeta": file_part(meta_for(self.types, pid))}
            self.assertEqual(
                self.result(admin, admin.POST("meta", fields=parts), "Identifier").value(), pid
            )
            self.assertRaises(
                errors.InvalidRequest, self.result, admin, admin.POST("meta", fields=parts)
            )

        self.in_both_versions(check)
        meta = self.admin.getSystemMetadata("registered.2")
        meta.fileName = "new.xml"
        self.assertRaises(
            errors.NotAuthorized, self.owner.updateSystemMetadata, "registered.2", meta
        )
        self.assertTrue(self.admin.updateSystemMetadata("registered.2", meta))
        self.assertEqual(self.owner.getSystemMetadata("registered.2").fileName, "new.xml")
        self.assertEqual(self.public.echoSystemMetadata(meta).fileName, "new.xml")

    def test_nodes_and_replicas(self):
        def check():
            (client, node), pid = self.join(f"N{self.version}"), self.create("replica")
            name, subject = node.identifier.value(), node.subject[0].value()
            self.assertRaises(errors.IdentifierNotUnique, client.register, node)
            node.name = "Renamed"
            self.assertRaises(
                errors.NotAuthorized, self.stranger.updateNodeCapabilities, name, node
            )
            self.assertTrue(client.updateNodeCapabilities(name, node))
            self.assertEqual(
                self.result(client, client.GET(["node", name]), "Node").name, "Renamed"
            )
            self.assertIn(name, [it.identifier.value() for it in self.public.listNodes().node])

            self.assertRaises(errors.NotAuthorized, self.public.isNodeAuthorized, subject, pid)
            self.assertRaises(
                errors.InvalidRequest, client.setReplicationStatus, pid, name, "completed"
            )
            replica = v1.replica(
                replicaMemberNode=name,
                replicationStatus="completed",
                replicaVerified="2024-01-01T00:00:00Z",
            )
            self.assertTrue(self.admin.updateReplicationMetadata(pid, replica, self.serial(pid)))
            self.assertTrue(client.setReplicationStatus(pid, name, "completed"))
            self.assertEqual(len(self.admin.getSystemMetadata(pid).replica), 2)
            # The node was never asked for this copy, and no check has found it there.
            self.assertRaises(errors.NotAuthorized, client.getSystemMetadata, pid)
            if self.version == 2:
                self.assertTrue(client.synchronize("some.pid"))
                self.assertTrue(
                    self.result(client, client.POST("replicaRequests", fields={"pid": pid}))
                )
            self.assertTrue(self.admin.deleteReplicationMetadata(pid, name, self.serial(pid)))
            self.assertEqual(len(self.admin.getSystemMetadata(pid).replica), 1)

        self.in_both_versions(check)
        self.assertRaises(errors.NotAuthorized, self.stranger.synchronize, "some.pid")

    def person(self, name):
        """A client, and a person with its subject and a name of this version's own."""
        name += str(self.version)
        person = v1.person(givenName=["Jo"], familyName=name, email=["jo@example.org"])
        person.subject = f"CN=urn:node:{name},DC=dataone,DC=org"
        return self.cn.client(name, self.version), person

    def test_accounts(self):
        def check():
            (client, person), admin = self.person("account"), self.admin
            subject = person.subject.value()
            self.assertRaises(errors.NotFound, client.getSubjectInfo, subject)
            self.assertRaises(errors.NotAuthorized, self.stranger.registerAccount, person)
            self.assertTrue(client.registerAccount(person))
            self.assertRaises(errors.IdentifierNotUnique, client.registerAccount, person)
            self.assertRaises(errors.NotAuthorized, client.verifyAccount, subject)
            self.assertTrue(admin.verifyAccount(subject))
            listed = self.public.listSubjects(person.familyName, status="verified").person
            self.assertEqual(
                [(it.subject.value(), list(it.email)) for it in listed], [(subject, [])]
            )
            person.givenName = ["Zoë"]
            self.assertTrue(client.updateAccount(subject, person))
            own = client.getSubjectInfo(subject).person[0]
            self.assertEqual(
                (list(own.givenName), list(own.email), own.verified),
                (["Zoë"], ["jo@example.org"], False),
            )
            # libclient's verifyAccount leaves this part out of the specification's path.
            self.assertTrue(self.result(admin, admin.PUT(["accounts", "verification", subject])))
            self.assertTrue(client.getSubjectInfo(subject).person[0].verified)

        self.in_both_versions(check)

    def test_linked_identities(self):
        def check():
            (asked, person), (requester, other) = self.person("asked"), self.person("requester")
            one, two = person.subject.value(), other.subject.value()
            asked.registerAccount(person)

            def linked():
                equivalents = self.public.getSubjectInfo(one).person[0].equivalentIdentity
                return [it.value() for it in equivalents]

            self.assertTrue(requester.requestMapIdentity(v1.subject(one)))
            waiting = self.result(asked, asked.GET(["accounts", "pendingmap", one]), "SubjectInfo")
            self.assertEqual([it.subject.value() for it in waiting.person], [one, two])
            self.assertTrue(asked.denyMapIdentity(two))
            self.assertRaises(errors.NotFound, asked.confirmMapIdentity, two)
            # libclient's requestMapIdentity leaves this part out of the specification's path.
            request = requester.POST(["accounts", "pendingmap"], fields={"subject": one})
            self.assertTrue(self.result(requester, request))
            self.assertTrue(asked.confirmMapIdentity(two))
            self.assertEqual(linked(), [two])
            self.assertTrue(requester.removeMapIdentity(one))
            self.assertEqual(linked(), [])
            ends = v1.subject(one), v1.subject(two)
            self.assertRaises(errors.NotAuthorized, asked.mapIdentity, *ends)
            self.assertTrue(self.admin.mapIdentity(*ends))
            self.assertEqual(linked(), [two])

        self.in_both_versions(check)

    def test_groups(self):
        def check():
            subject = f"CN=team {self.version},DC=dataone,DC=org"
            group = v1.group(subject=subject, groupName="Team", rightsHolder=[OWNER])
            self.assertRaises(errors.NotFound, self.owner.updateGroup, group)
            self.assertTrue(self.owner.createGroup(group))
            self.assertRaises(errors.IdentifierNotUnique, self.stranger.createGroup, group)
            group.hasMember.append(STRANGER)
            self.assertRaises(errors.NotAuthorized, self.stranger.updateGroup, group)
            self.assertTrue(self.owner.updateGroup(group))
            for info in (self.public.getSubjectInfo(subject), self.public.listSubjects(subject)):
                self.assertEqual([it.value() for it in info.group[0].hasMember], [STRANGER, OWNER])

        self.in_both_versions(check)

    def test_echo_credentials(self):
        self.use_version(2)
        self.assertEqual(self.owner.echoCredentials().person[0].subject.value(), OWNER)
        self.assertRaises(errors.InvalidToken, self.public.echoCredentials)

    def test_adding_a_format(self):
        self.use_version(2)
        known = self.public.getFormat("text/csv")
        added = v2.objectFormat(formatId=known.formatId, formatName="Table", formatType="DATA")
        for send in (self.admin.POST, self.admin.PUT):
            reply = send(["formats", "text/csv"], fields={"format": file_part(added)})
            self.assertEqual(etree.fromstring(reply.content).text, "text/csv")
        self.assertEqual(self.public.getFormat("text/csv").formatName, "Table")

    def test_views(self):
        self.use_version(2)
        self.assertEqual(list(self.public.listViews().option), ["default", "metacatui"])
        pid = self.create("viewed")
        self.assertIn(b"<!DOCTYPE html>", self.owner.view("default", pid).content)

    def test_search(self):
        def check():
            pid = self.create("found")
            listed = until(lambda: self.owner.search("solr", "", q=f'id:"{pid}"').objectInfo)
            self.assertEqual(listed[0].identifier.value(), pid)
            self.assertIn(b'numFound="0"', self.public.query("solr", "q=*:*").content)
            fields = self.public.getQueryEngineDescription("solr").queryField
            self.assertIn("title", [field.name for field in fields])
            engines = self.result(self.public, self.public.GET("query"), "QueryEngineList")
            self.assertEqual(list(engines.queryEngine), ["solr"])

        self.in_both_versions(check)
        echoed = self.public.echoIndexedObject("solr", meta_for(v2, "echo"), io.BytesIO(BYTES))
        self.assertIn(b'<str name="id">echo</str>', echoed.content)

    def test_a_version_1_certificate_is_refused_with_its_cause(self):
        cert, key, request = (PKI / f"old.{ending}" for ending in ("pem", "key", "csr"))
        subject = ["-subj", "/CN=old", "-keyout", key, "-out", request]
        run("openssl", "req", "-newkey", "rsa:2048", "-nodes", *subject)
        issuer = ["-CA", PKI / "ca.pem", "-CAkey", PKI / "ca.key"]
        run("openssl", "x509", "-req", "-in", request, *issuer, "-out", cert)
        url = f"{self.cn.urls[0]}/v2/diag/subject"
        reply = requests.get(url, cert=(cert, key), verify=PKI / "ca.pem", timeout=60)
        self.assertIn("X.509 version 1", reply.text)

    def test_z_no_served_method_was_left_out(self):
        self.cn.client().GET("events", stream=True).close()
        served = {it["name"] for it in json.loads(self.cn.admin("/debug/routes")) if it["served"]}
        counted = r'requests_total\{method="(\w+)",status="(?:200|303|403)"'
        until(
            lambda: served - set(re.findall(counted, self.cn.admin("/metrics"))),
            lambda missing: not missing,
        )
