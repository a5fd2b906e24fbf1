"""What Chromium lets a page on another origin do with the API, and what it makes of a view."""

import unittest
from urllib.parse import quote

from catalogue import KELP, PRIVATE, URCHINS, Catalogue, map_of
from peers import chromium, site

FETCH = """
const [url, method, token, credentials, done] = arguments;
const body = method == "POST" ? new FormData() : undefined;
body?.append("pid", "from-a-page");
fetch(url, { method, body, credentials, headers: { Authorization: `Bearer ${token}` } })
  .then((reply) => done(reply.status), () => done("blocked"));
"""


class Browser(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.configured, cls.other = site(cls), site(cls)
        cls.catalogue = Catalogue("browser", cls.configured)
        cls.addClassCleanup(cls.catalogue.stop)
        cls.browser = chromium()
        cls.addClassCleanup(cls.browser.quit)

    def fetch(self, method, path, credentials):
        url, token = f"{self.catalogue.url}/v2/{path}", self.catalogue.token
        return self.browser.execute_async_script(FETCH, url, method, token, credentials)

    def test_only_a_configured_site_may_send_credentials_and_write(self):
        private = f"meta/{quote(PRIVATE, safe='')}"
        self.browser.get(self.other)
        self.assertEqual(self.fetch("GET", private, "omit"), 200)
        self.assertEqual(self.fetch("GET", private, "include"), "blocked")
        self.assertEqual(self.fetch("POST", "reserve", "omit"), "blocked")
        self.assertEqual(self.fetch("GET", "reserve/from-a-page?subject=x", "omit"), 404)

        self.browser.get(self.configured)
        self.assertEqual(self.fetch("GET", private, "include"), 200)
        # The nodes answer no page, so this works only if the redirect leads to d1cn's own copy.
        private_map = f"resolve/{quote(map_of(PRIVATE), safe='')}"
        self.assertEqual(self.fetch("GET", private_map, "include"), 200)
        self.assertEqual(self.fetch("POST", "reserve", "include"), 200)
        self.assertEqual(self.fetch("DELETE", f"object/{quote(KELP, safe='')}", "include"), 401)

    def test_a_landing_page_is_styled_and_has_an_origin_of_its_own(self):
        self.browser.get(f"{self.catalogue.url}/v2/views/default/{quote(URCHINS, safe='')}")
        self.assertEqual(self.browser.title, "Long-term urchin counts")
        self.assertEqual(self.browser.execute_script("return window.origin"), "null")
        display = "return getComputedStyle(document.querySelector('.control-group')).display"
        self.assertEqual(self.browser.execute_script(display), "flex")
