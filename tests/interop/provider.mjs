// npm's oidc-provider with its own sign-in pages, which take any name. Arguments: port, client.
import Provider from "oidc-provider";

const [port, client] = process.argv.slice(2);
new Provider(`http://127.0.0.1:${port}`, {
  clients: [JSON.parse(client)],
  pkce: { required: () => true },
  claims: { profile: ["preferred_username", "name"], email: ["email"], groups: ["groups"] },
  findAccount: (_, id) => ({
    accountId: id,
    claims: () => ({
      sub: id,
      preferred_username: id.split("@")[0],
      name: "Zoë Example",
      email: id,
      groups: ["authors", "staff"],
    }),
  }),
}).listen(Number(port), "127.0.0.1");
