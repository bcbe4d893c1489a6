// A test double for a CCF service. It is not CCF: it runs the shipped app on CCF's polyfill, and
// imitates the answers and failures that real nodes give.
//
//   node double.mjs CERT KEY HOST PORT...
//
// Each port is one node. POST /double changes `world` and returns it.
import { Buffer } from "node:buffer";
import console from "node:console";
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:https";
import process from "node:process";
import { URL } from "node:url";

const root = new URL("../../tools/ccf-app/", import.meta.url);
await import(new URL("node_modules/@microsoft/ccf-app/polyfill.js", root));
const app = await import(new URL("src/app.js", root));
const { endpoints } = JSON.parse(readFileSync(new URL("app.json", root)));
const [cert, key, host, ...ports] = process.argv.slice(2);
const { ccf } = globalThis;

const world = {
  users: [],
  // What happens to the next calls of the app, one fault each; then `always`, if that is set.
  faults: [],
  always: null,
  // Statuses to give before a transaction's real one.
  statuses: [],
  committing: true,
  calls: [],
};
const transactions = new Map();
let view = 2;

// The polyfill has no transactions. Here writes are held back, and noticed.
const stored = new Map();
let written = new Map();
const hex = (buffer) => Buffer.from(buffer).toString("hex");
ccf.kv = new Proxy(
  {},
  {
    get: (_, map) => ({
      get: (name) => written.get(`${map} ${hex(name)}`) ?? stored.get(`${map} ${hex(name)}`),
      set: (name, value) => written.set(`${map} ${hex(name)}`, value),
    }),
  },
);

const json = (status, body, headers = {}) => ({ status, headers, body: JSON.stringify(body) });
const error = (status, code, more = {}) => json(status, { error: { code, message: code, ...more } });

function execute(call, commits = true) {
  written = new Map();
  const { body } = app[call.endpoint.js_function](call.request);
  if (written.size === 0) {
    return error(500, "TheAppDidNotWrite");
  }
  const id = `${view}.${transactions.size + 1}`;
  transactions.set(id, commits ? "Committed" : "Invalid");
  written.forEach((value, name) => commits && stored.set(name, value));
  view += commits ? 0 : 1;
  return json(200, body, { "x-ms-ccf-transaction-id": id });
}

const redirect = (location) => ({ status: 307, headers: { location }, body: "" });
const timedOut = { status: 504, headers: {}, body: "Forwarded, but there was no response" };
const spoil = (change) => (call) => ({ ...execute(call, false), ...change });

const faults = {
  ok: (call) => execute(call),
  undone: (call) => execute(call, false),
  notOpen: () => error(404, "FrontendNotOpen"),
  noApp: () => error(404, "ResourceNotFound"),
  noPrimary: () => error(503, "PrimaryNotFound"),
  cannotForward: () => error(503, "InternalError"),
  conflicts: () => error(503, "TransactionCommitAttemptsExceedLimit"),
  sessionLost: () => ({ ...error(500, "SessionConsistencyLost"), headers: { connection: "close" } }),
  forwardLost: () => timedOut,
  forwardExecuted: (call) => execute(call) && timedOut,
  hangUpExecuted: (call) => execute(call) && { hangUp: true },
  silenceExecuted: (call) => execute(call) && { silence: true },
  redirect: (call) => redirect(`https://${host}:${ports.at(-1)}${call.path}`),
  redirectToDead: (call) => redirect(`https://${host}:1${call.path}`),
  redirectElsewhere: (call) => redirect(`${world.elsewhere}${call.path}`),
  oversized: spoil({ body: `{"verdict":"read","version":0,"value":null${" ".repeat(1 << 20)}}` }),
  notJson: spoil({ body: "<html>" }),
  emptyObject: spoil({ body: "{}" }),
  notBase64: spoil({ body: '{"verdict":"read","version":1,"value":"????"}' }),
  noTransaction: spoil({ headers: {} }),
};

function transactionStatus(id) {
  const scripted = world.statuses.shift();
  if (scripted in faults) {
    return faults[scripted]();
  }
  const status = scripted ?? (world.committing ? (transactions.get(id) ?? "Unknown") : "Pending");
  return json(200, { status, transaction_id: id }, { "x-ms-ccf-transaction-id": "99.99" });
}

function authenticate(socket) {
  const { raw, valid_to: validTo } = socket.getPeerCertificate();
  const id = raw && createHash("sha256").update(raw).digest("hex");
  return world.users.includes(id) && new Date(validTo) > new Date() ? id : undefined;
}

function answer(incoming, text) {
  const url = new URL(incoming.url, "https://node");
  if (url.pathname === "/double") {
    return json(200, Object.assign(world, JSON.parse(text)));
  }
  if (url.pathname === "/app/tx") {
    return transactionStatus(url.searchParams.get("transaction_id"));
  }
  const [, name, operation] = url.pathname.match(/^\/app\/registers\/([^/]+)\/(\w+)$/) ?? [];
  const endpoint = endpoints[`/registers/{name}/${operation}`]?.[incoming.method.toLowerCase()];
  if (endpoint?.mode !== "readwrite" || endpoint.authn_policies.join() !== "user_cert") {
    return faults.noApp();
  }
  const id = authenticate(incoming.socket);
  if (!id) {
    return error(401, "InvalidAuthenticationInfo", { details: [{ message: "No such user" }] });
  }
  world.calls.push(operation);
  const body = { json: () => JSON.parse(text), arrayBuffer: () => ccf.strToBuf(text) };
  const request = { params: { name }, caller: { policy: "user_cert", id }, body };
  const fault = world.faults.shift() ?? world.always ?? "ok";
  return faults[fault]({ endpoint, request, path: url.pathname });
}

async function serve(incoming, response) {
  const chunks = [];
  for await (const chunk of incoming) {
    chunks.push(chunk);
  }
  const reply = answer(incoming, Buffer.concat(chunks).toString());
  if (reply.hangUp) {
    incoming.socket.destroy();
  } else if (!reply.silence) {
    response.writeHead(reply.status, reply.headers).end(reply.body);
  }
}

const tls = { cert: readFileSync(cert), key: readFileSync(key), requestCert: true, rejectUnauthorized: false };
for (const port of ports) {
  const server = createServer(tls, (incoming, response) => serve(incoming, response).catch(console.error));
  await new Promise((ready) => server.listen(Number(port), host, ready));
}
console.log("listening");
