// An OpenID Connect provider on loopback, whose form lets anyone in under any login.
// Usage: node provider.mjs PORT CLIENT_SECRET REDIRECT_URI. It stops when its standard input closes.

import Provider from "oidc-provider";

const [port, secret, redirectUri] = process.argv.slice(2);

const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: [{ client_id: "d1cn", client_secret: secret, redirect_uris: [redirectUri] }],
  claims: { openid: ["sub"], profile: ["given_name", "family_name"] },
  cookies: { keys: [secret] },
  findAccount: (_context, sub) => ({
    accountId: sub,
    claims: () => ({ sub, given_name: "Zoë", family_name: "Roe" }),
  }),
});

provider.listen(Number(port), "127.0.0.1");
process.stdin.on("end", () => process.exit()).resume();
