// A real OpenID provider on loopback: node provider.mjs NODE_MODULES ISSUER CALLBACK [CERTIFICATE KEY]
//
// Any password will do at its login form, and the login is the subject. A POST to /control changes
// what is in `state`, and answers with how often each path has been asked for.
import { Buffer } from "node:buffer";
import console from "node:console";
import { createHmac, createPrivateKey, generateKeyPairSync, randomUUID, sign } from "node:crypto";
import { readFileSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import process from "node:process";
import { json } from "node:stream/consumers";
import { pathToFileURL, URL } from "node:url";

const [modules, issuer, callback, certificate, key] = process.argv.slice(2);
const { default: Provider } = await import(pathToFileURL(`${modules}/oidc-provider/lib/index.js`));

const SECRET = "the client's secret: 100% +random";
const state = {
  // Each subject's claims. One who is not listed has SUBJECT@a.example, verified.
  people: {},
  // Laid over the discovery document, each ID token, and each answer of the UserInfo endpoint.
  discovery: {},
  claims: {},
  userinfo: {},
  // How ID tokens are signed instead: "none", "HS256" or "stranger".
  signer: null,
  // How each path answers instead: "silence", "redirect" or "flood".
  faults: {},
};
const counts = {};

// By way of PEM, since Node 20 can deadlock when it exports a key object that it has just generated.
function newKey() {
  const [privateKeyEncoding, publicKeyEncoding] = ["pkcs8", "spki"].map((type) => ({ type, format: "pem" }));
  const pair = generateKeyPairSync("rsa", { modulusLength: 2048, privateKeyEncoding, publicKeyEncoding });
  return createPrivateKey(pair.privateKey);
}

function forge(token, own) {
  const [header, claims] = token.split(".", 2).map((it) => JSON.parse(Buffer.from(it, "base64url")));
  const alg = ["none", "HS256"].includes(state.signer) ? state.signer : header.alg;
  const parts = [{ ...header, alg }, { ...claims, ...state.claims }];
  const body = parts.map((it) => Buffer.from(JSON.stringify(it)).toString("base64url")).join(".");
  const signers = {
    none: () => Buffer.alloc(0),
    HS256: () => createHmac("sha256", SECRET).update(body).digest(),
    stranger: () => sign("sha256", Buffer.from(body), newKey()),
    null: () => sign("sha256", Buffer.from(body), own),
  };
  return `${body}.${signers[state.signer]().toString("base64url")}`;
}

function withNewKey() {
  const own = newKey();
  const provider = new Provider(issuer, {
    clients: [
      { client_id: "scaca", client_secret: SECRET, redirect_uris: [callback] },
      { client_id: "public", token_endpoint_auth_method: "none", redirect_uris: [callback] },
    ],
    jwks: { keys: [{ ...own.export({ format: "jwk" }), kid: randomUUID() }] },
    cookies: { keys: ["for tests"] },
    pkce: { required: () => true },
    claims: { email: ["email", "email_verified"] },
    findAccount: (_, sub) => ({
      accountId: sub,
      claims: () => ({ sub, ...(state.people[sub] ?? { email: `${sub}@a.example`, email_verified: true }) }),
    }),
  });
  provider.use(async (context, next) => {
    await next();
    const { body, path } = context;
    if (path.startsWith("/.well-known/")) Object.assign(body, state.discovery);
    if (path === "/me") Object.assign(body, state.userinfo);
    if (body?.id_token && (state.signer || Object.keys(state.claims).length)) {
      body.id_token = forge(body.id_token, own);
    }
    // Its pages would fetch a font from the internet.
    if (typeof body === "string") context.body = body.replace(/@import url\(.*\);/, "");
  });
  return provider.callback();
}

let answer = withNewKey();

async function serve(request, response) {
  const path = new URL(request.url, issuer).pathname;
  counts[path] = (counts[path] ?? 0) + 1;
  if (path === "/control") {
    const { rotate, ...changes } = await json(request);
    Object.assign(state, changes);
    if (rotate) answer = withNewKey();
    response.end(JSON.stringify(counts));
  } else if (state.faults[path] === "redirect") {
    response.writeHead(307, { location: "/elsewhere" }).end();
  } else if (state.faults[path] === "flood") {
    response.end(Buffer.alloc(2 << 20, " "));
  } else if (state.faults[path] !== "silence") {
    answer(request, response);
  }
}

const server = certificate
  ? https.createServer({ cert: readFileSync(certificate), key: readFileSync(key) }, serve)
  : http.createServer(serve);
server.listen(new URL(issuer).port, "127.0.0.1", () => console.log("listening"));
