"""Real GMNs around d1cn: harvest, replication and repair, on one host and on three."""

import hashlib
import json
import unittest
from concurrent.futures import ThreadPoolExecutor

import d1_common.types.exceptions as errors
from peers import SCHEMAS, CoordinatingNode, Gmn, until


class OneHost(unittest.TestCase):
    HOSTS = 1

    @classmethod
    def setUpClass(cls):
        cls.cn = CoordinatingNode(cls.__name__, cls.HOSTS)
        cls.addClassCleanup(cls.cn.stop)

        def start(index):
            # With three hosts, each node calls another.
            return Gmn(f"{'ABCD'[index]}{cls.HOSTS}", cls.cn.urls[index % cls.HOSTS])

        with ThreadPoolExecutor(2) as pool:
            cls.nodes = list(pool.map(start, range(4)))
        for node in cls.nodes:
            cls.addClassCleanup(node.stop)
        cls.source, cls.targets, cls.spare = cls.nodes[0], cls.nodes[1:3], cls.nodes[3]
        cls.pids = cls.source.seed(8, replicas=2)
        for node in cls.nodes[:3]:
            cls.cn.cli("node", "approve", node.id)
        cls.work_until(cls.targets, lambda: cls.status()["objects"]["safe"] == len(cls.pids))

    @classmethod
    def status(cls):
        return json.loads(cls.cn.admin("/api/status"))

    @staticmethod
    def work_until(nodes, is_done):
        def work():
            with ThreadPoolExecutor(2) as pool:
                list(pool.map(Gmn.work, nodes))
            return is_done()

        until(work)

    def resolved(self, pid, host=0):
        locations = self.cn.client("submitter", host=host).resolve(pid).objectLocation
        return {location.nodeIdentifier.value() for location in locations} - {"urn:node:CN"}

    def assert_good_copies(self, pid, nodes):
        self.assertEqual(self.resolved(pid), {node.id for node in nodes})
        checksum = self.cn.client("submitter").getChecksum(pid)
        for node in nodes:
            algorithm = checksum.algorithm.replace("-", "")
            digest = hashlib.new(algorithm, node.file_of(pid).read_bytes()).hexdigest()
            self.assertEqual(digest, checksum.value(), (pid, node.id))

    def test_1_every_object_is_on_all_three_nodes(self):
        for pid in self.pids:
            self.assert_good_copies(pid, self.nodes[:3])

    def test_2_libclient_reads_and_resolves_them(self):
        validated = SCHEMAS.validated
        for version in (1, 2):
            owner, public = (
                self.cn.client("submitter", version, 1),
                self.cn.client(None, version, 2),
            )
            self.assertEqual((owner.listObjects().total, public.listObjects().total), (8, 6))
            self.assertEqual(len(public.listNodes().node), 4)
            for pid in self.pids:
                meta = owner.getSystemMetadata(pid)
                self.assertEqual(meta.identifier.value(), pid)
                self.assertEqual({it.replicationStatus for it in meta.replica}, {"completed"})
                self.assertEqual(int(owner.describe(pid)["Content-Length"]), meta.size)
            self.assertRaises(errors.NotAuthorized, public.resolve, self.pids[1])
            for document in self.pids[2:4]:
                self.assertEqual(
                    public.get(document).content, self.source.file_of(document).read_bytes()
                )
        series = self.cn.client().resolve(f"{self.source.name}.2.series")
        self.assertEqual(series.identifier.value(), self.pids[2])
        self.assertGreater(SCHEMAS.validated, validated + 20)

    def test_3_a_change_at_the_source_survives_its_refresh_and_reaches_the_replicas(self):
        pid = self.pids[4]
        self.source.client("submitter").archive(pid)
        # The source has notices waiting, and overwrites its record with ours when it acts on them.
        self.work_until(
            self.nodes[:3], lambda: self.targets[0].client().getSystemMetadata(pid).archived
        )
        own = self.source.client().getSystemMetadata(pid)
        self.assertTrue(own.archived and len(own.replica) == 3)

    def test_4_a_corrupted_replica_and_a_deleted_one_are_replaced(self):
        corrupted, deleted, (first, second) = self.pids[0], self.pids[1], self.targets
        self.cn.cli("node", "approve", self.spare.id)
        first.file_of(corrupted).write_bytes(first.file_of(corrupted).read_bytes().swapcase())
        second.file_of(deleted).unlink()
        self.cn.cli("set", "audit.period", "10s")
        self.work_until(
            [self.spare],
            lambda: all(self.spare.id in self.resolved(it) for it in (corrupted, deleted)),
        )
        self.cn.cli("unset", "audit.period")
        self.assert_good_copies(corrupted, [self.source, second, self.spare])
        self.assert_good_copies(deleted, [self.source, first, self.spare])

    def test_5_with_no_other_node_a_bad_replica_is_replaced_in_place(self):
        pid, node = self.pids[0], self.spare
        self.cn.cli("node", "pause", self.targets[0].id)
        node.file_of(pid).write_bytes(b"rot")
        self.cn.cli("object", "audit", pid)
        until(lambda: node.id not in self.resolved(pid))
        self.work_until([node], lambda: node.id in self.resolved(pid))
        self.assert_good_copies(pid, [self.source, self.targets[1], node])
        self.assertEqual(self.cn.cli("check")["faults"], [])


class ThreeHosts(OneHost):
    HOSTS = 3
