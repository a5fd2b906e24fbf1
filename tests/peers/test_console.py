"""The console in headless Chromium, and the metrics in promtool.

With D1CN_SCREENSHOTS=DIR, pictures of every page are left in DIR.
"""

import os
import subprocess
import unittest
from pathlib import Path

from peers import DIR, CoordinatingNode, Member, chromium, run, until
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

MARKUP = "<img%20src=x%20onerror=alert(1)><b>x"
NAME = "<script>alert(1)</script><b>Bold</b>"


class Console(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.cn = CoordinatingNode("console", 3)
        cls.addClassCleanup(cls.cn.stop)
        cls.browser = chromium()
        cls.addClassCleanup(cls.browser.quit)
        cls.browser.set_window_size(1280, 1000)
        cls.home = f"http://127.0.0.1:{cls.cn.ports[0][1]}/"

    @classmethod
    def member(cls, name, *flags):
        cls.addClassCleanup(Member(name, cls.cn, *flags).stop)

    def text(self, selector="main"):
        script = "return document.querySelector(arguments[0])?.innerText ?? ''"
        return self.browser.execute_script(script, selector)

    def see(self, expected, selector="main"):
        until(lambda: self.text(selector), lambda text: expected in text)

    def press(self, xpath):
        """By keyboard."""

        def attempt():
            try:
                return [
                    it.send_keys(Keys.ENTER)
                    for it in self.browser.find_elements(By.XPATH, xpath)[:1]
                ]
            except StaleElementReferenceException:
                return []

        until(attempt)

    def open(self, page, expected):
        self.browser.get(f"{self.home}#/{page}")
        self.see(expected)

    def photograph(self, name):
        if folder := os.environ.get("D1CN_SCREENSHOTS"):
            Path(folder).mkdir(parents=True, exist_ok=True)
            self.browser.save_screenshot(f"{folder}/{name}.png")

    def tour(self, name, pages):
        for page, expected in pages.items():
            self.open(page, expected)
            self.photograph(f"{name}-{page.split('?')[0]}")
            overflow = "return document.documentElement.scrollWidth - innerWidth"
            self.assertLessEqual(self.browser.execute_script(overflow), 0, page)

    def tearDown(self):
        errors = [
            it["message"] for it in self.browser.get_log("browser") if it["source"] != "network"
        ]
        self.assertEqual(errors, [])

    def test_1_signing_in_shows_an_empty_federation(self):
        self.browser.get(self.home)
        self.photograph("sign-in")
        token = (self.cn.configs[0].parent / "data" / "admin.token").read_text()
        self.browser.find_element(By.NAME, "token").send_keys(token, Keys.ENTER)
        self.see("No objects yet")
        pages = {
            "overview": "leader",
            "nodes": "No node",
            "problems": "Nothing needs you",
            "actors": "planner",
        }
        self.tour(
            "empty",
            pages
            | {
                "object?pid=none": "no object has",
                "settings": "audit.period",
                "search?q=a": "0 found",
            },
        )

    def test_2_a_node_is_approved_and_markup_in_its_name_stays_text(self):
        files = DIR / "files"
        files.mkdir()
        (files / MARKUP.replace("%20", " ")).write_text("precious")
        self.member("FIELD", "--files", files, "--replicas", "1")
        node = self.cn.client("FIELD").GET(["node", "urn:node:FIELD"]).text
        named = node.replace("<name>FIELD", "<name>" + NAME.replace("<", "&lt;"))
        self.cn.client("FIELD").PUT(
            ["node", "urn:node:FIELD"], fields={"node": ("node.xml", named)}
        )
        self.open("nodes", NAME)
        self.press("//button[.='Approve']")
        self.see("urn:node:FIELD is approved", "#outcome")
        self.member("VAULT", "--space-allocated", "9000000")
        self.see("pending")
        self.press("//button[.='Approve']")
        self.open("overview", "All data is safe")
        self.browser.find_element(By.NAME, "q").send_keys("onerror", Keys.ENTER)
        self.see(f"FIELD/{MARKUP}")
        self.browser.find_element(By.NAME, "q").clear()

    def test_3_a_corrupted_object_is_found_from_the_overview(self):
        self.cn.cli("set", "replication.paused", "true")
        next((DIR / "VAULT" / "replicas").iterdir()).write_text("rotten")
        self.cn.cli("set", "audit.period", "2s")
        self.open("overview", "Data is at risk")
        self.cn.cli("unset", "audit.period")
        self.press("//a[contains(., 'at one copy')]")
        self.press("//main//td/a")
        self.see("its checksum is")
        self.assertEqual(self.text("h1"), f"FIELD/{MARKUP}")
        self.assertEqual(
            self.browser.find_elements(By.CSS_SELECTOR, "main img, main script, h1 b"), []
        )
        self.photograph("corrupt-object")
        self.press("//button[.='Audit now']")
        self.see("operator action")
        self.cn.cli("unset", "replication.paused")
        self.see("Safe", "h2")

    def test_4_a_restarted_actors_count_rises(self):
        self.open("actors", "planner")
        self.browser.find_element(By.NAME, "search").send_keys("planner", Keys.ENTER)
        until(self.text, lambda text: "gateway" not in text)
        self.see("restarts 0", "[data-actor$='/planner']")
        self.press("//div[contains(@data-actor, '/planner')]/button")
        self.see("restarts 1", "[data-actor$='/planner']")

    def test_5_a_busy_federation_fits_wide_and_narrow_and_a_drain_is_previewed(self):
        for name, objects in (("ARCTIC", "3000"), ("COASTAL", "600")):
            self.member(name, "--generate", objects, "--property", "max_requests_per_second=150")
            self.cn.cli("node", "approve", name)
        # Copies that are under way are no problem, so this node gives that page something to show.
        self.member("NEWCOMER")
        self.open("nodes", "left")
        until(lambda: self.cn.cli("node", "show", "VAULT")["replicas"] > 200)
        pages = {"overview": "peak", "nodes": "Who holds", "problems": "NEWCOMER", "actors": "more"}
        pages |= {
            "object?pid=COASTAL.0": "History",
            "drain?id=urn:node:FIELD": "Preview",
            "settings": "default",
            "search?q=snow": "Snow depth",
        }
        self.tour("busy", pages)
        dark = {"features": [{"name": "prefers-color-scheme", "value": "dark"}]}
        narrow = {"width": 390, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setEmulatedMedia", dark)
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", narrow)
        self.tour("narrow", pages)

        self.open("drain?id=urn:node:FIELD", "nothing has changed yet")
        self.browser.find_element(By.NAME, "successor").send_keys("COASTAL")
        self.press("//button[.='Preview']")
        self.press("//button[.='Drain to COASTAL']")
        self.see("The drain is under way")

    def test_6_promtool_accepts_the_metrics_and_the_alert_rules(self):
        promtool, metrics = os.environ["PROMTOOL"], self.cn.admin("/metrics")
        checked = subprocess.run(
            [promtool, "check", "metrics"], input=metrics, text=True, capture_output=True
        )
        self.assertEqual((checked.returncode, checked.stderr), (0, ""))
        self.assertIn(
            "SUCCESS",
            run(promtool, "check", "rules", Path(__file__).parents[2] / "docs" / "alerts.yml"),
        )
