"""Chromium signs in through a real OpenID Connect provider, from a page on another origin."""

import json
import os
import subprocess
import unittest
from urllib.parse import parse_qs, quote, urlsplit

import d1_common.types.dataoneTypes_v1 as v1
import jwt
import requests
from catalogue import Object
from cryptography import x509
from peers import CoordinatingNode, Member, chromium, credential, free_port, site, until
from selenium.webdriver.common.by import By

SECRET = "a secret with + and % in it"
LOGIN = "0000-0000-0000-0002"
SUBJECT = f"http://orcid.org/{LOGIN}"
GROUP = "CN=kelp lab,DC=dataone,DC=org"

# Gives the status and the text of the answer, as a page sees them.
FETCH = """
const [url, token, done] = arguments;
const headers = token ? { Authorization: `Bearer ${token}` } : {};
fetch(url, { credentials: "include", headers })
  .then(async (reply) => done([reply.status, await reply.text()]), () => done("blocked"));
"""


def is_up(url):
    try:
        return requests.get(url, timeout=60).ok
    except requests.ConnectionError:
        return False


class SignIn(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.site, cls.foreign_site = site(cls), site(cls)
        port = free_port()
        cls.issuer = f"http://127.0.0.1:{port}"
        cls.cn = CoordinatingNode(
            "sign-in",
            1,
            D1CN_SIGN_IN__ISSUER=cls.issuer,
            D1CN_SIGN_IN__CLIENT_ID="d1cn",
            D1CN_SIGN_IN__CLIENT_SECRET=SECRET,
            D1CN_SIGN_IN__SUBJECT_PREFIX="http://orcid.org/",
            D1CN_HTTP__ALLOWED_ORIGINS=json.dumps([cls.site]),
        )
        cls.addClassCleanup(cls.cn.stop)
        cls.portal = cls.cn.urls[0].removesuffix("/cn") + "/portal"
        provider = subprocess.Popen(
            ["node", "provider.mjs", str(port), SECRET, f"{cls.portal}/oauth"],
            cwd=os.environ["OIDC_DIR"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        cls.addClassCleanup(provider.communicate)
        until(lambda: is_up(f"{cls.issuer}/.well-known/openid-configuration"))

    def setUp(self):
        self.browser = chromium()
        self.addCleanup(self.browser.quit)

    def fetch(self, url, token=None):
        return self.browser.execute_async_script(FETCH, url, token)

    def page_text(self):
        return self.browser.find_element(By.TAG_NAME, "body").text

    def sign_in_at_provider(self):
        self.browser.find_element(By.NAME, "login").send_keys(LOGIN)
        self.browser.find_element(By.NAME, "password").send_keys("any")
        self.browser.find_element(By.CSS_SELECTOR, "[type=submit]").click()
        until(lambda: self.browser.find_elements(By.CSS_SELECTOR, "[value=consent]"))
        self.browser.find_element(By.CSS_SELECTOR, "[type=submit]").click()
        until(lambda: not self.browser.current_url.startswith(self.issuer))

    def publish_for_the_group(self):
        """Gives the address of a private document that only the group may read."""
        group = v1.group(subject=GROUP, groupName="kelp lab", rightsHolder=[GROUP])
        group.hasMember.append(SUBJECT)
        self.assertTrue(self.cn.client("owner").createGroup(group))
        node = Member("LAB", self.cn, "--control")
        self.addCleanup(node.stop)
        eml = "eml://ecoinformatics.org/eml-2.1.1"
        private = Object("private", b"<eml/>", eml, node="LAB", rules=((GROUP, "read"),))
        node.put(private.system_metadata(), private.content)
        self.cn.cli("node", "approve", "LAB")
        url = f"{self.cn.urls[0]}/v2/object/private"
        until(lambda: requests.get(url, timeout=60).status_code == 401)
        return url

    def test_a_person_signs_in_and_reads_by_a_groups_right_until_signing_out(self):
        private = self.publish_for_the_group()
        self.browser.get(self.site)
        self.assertEqual(self.fetch(f"{self.portal}/token"), [200, ""])

        target = f"{self.site}/?page=my-data"
        self.browser.get(f"{self.portal}/oauth?action=start&target={quote(target, safe='')}")
        self.sign_in_at_provider()
        self.assertEqual(self.browser.current_url, target)
        _, token = self.fetch(f"{self.portal}/token")
        with open(credential("CN")[0], "rb") as served:
            key = x509.load_pem_x509_certificate(served.read()).public_key()
        claims = jwt.decode(token, key, algorithms=["RS256"])
        self.assertEqual((claims["userId"], claims["fullName"]), (SUBJECT, "Zoë Roe"))
        self.assertEqual(self.cn.client().getSubjectInfo(SUBJECT).person[0].familyName, "Roe")
        self.assertEqual(self.fetch(private, token), [200, "<eml/>"])
        self.assertEqual(self.fetch(private)[0], 401)

        self.browser.get(self.foreign_site)
        self.assertEqual(self.fetch(f"{self.portal}/token"), "blocked")
        self.browser.get(f"{self.portal}/logout?target={self.site}/")
        self.assertEqual(self.browser.current_url, f"{self.site}/")
        self.assertEqual(self.fetch(f"{self.portal}/token"), [200, ""])

    def test_a_foreign_return_address_and_a_forged_state_are_refused(self):
        self.browser.get(f"{self.portal}/oauth?action=start&target={self.foreign_site}")
        self.assertIn("on no site in http.allowed_origins", self.page_text())

        # The provider sends this browser back with a good code, and another browser's state.
        start = f"{self.portal}/oauth?action=start&target={self.site}"
        theirs = requests.get(start, allow_redirects=False, timeout=60).headers["Location"]
        self.browser.get(start)
        self.browser.get(theirs)
        self.sign_in_at_provider()
        self.assertIn("code", parse_qs(urlsplit(self.browser.current_url).query))
        self.assertIn("this browser began no such sign-in", self.page_text())
        self.browser.get(self.site)
        self.assertEqual(self.fetch(f"{self.portal}/token"), [200, ""])
