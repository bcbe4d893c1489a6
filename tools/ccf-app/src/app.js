// Rollbaccine's matchmaker: one compare-and-swap register for each volume.
//
// CCF makes only writing transactions linearizable, and drops the writes of any answer but a 2xx.
// So every call writes, and answers 200 with a verdict. The caller must still wait for its commit.

/**
 * @typedef {import("@microsoft/ccf-app").Request} Request
 * @typedef {import("@microsoft/ccf-app").UserCertAuthnIdentity} User
 * @typedef {"read" | "swapped" | "refused" | "named" | "forbidden" | "malformed"} Verdict
 * @typedef {{version: number, value: string, owner: string, writers: string[]}} Register
 * @typedef {{verdict: Verdict, version: number, value: string | null}} Answer
 * @typedef {{user: string, body: Record<string, unknown>, register: Register | undefined}} Call
 */

const { ccf } = /** @type {{ccf: import("@microsoft/ccf-app/global.js").CCF}} */ (
  /** @type {unknown} */ (globalThis)
);

const NAME = /^[0-9a-f]{32}$/;
const USER = /^[0-9a-f]{64}$/;
const BASE64 = /^[A-Za-z0-9+/]+={0,2}$/;
// 4,096 bytes, in base64.
const VALUE_LENGTH_MAX = 5464;
const BODY_BYTES_MAX = 8192;
const WRITERS_MAX = 32;

/**
 * @param {Request} request
 * @returns {Record<string, unknown> | undefined} The body, if it is a small JSON object or empty.
 */
function parseBody(request) {
  const size = request.body.arrayBuffer().byteLength;
  try {
    const body = size > BODY_BYTES_MAX ? undefined : size === 0 ? {} : request.body.json();
    return typeof body === "object" && body !== null ? body : undefined;
  } catch {
    return undefined;
  }
}

/**
 * @param {Request} request
 * @param {(call: Call) => Verdict | Register} decide Gives a verdict, or the register to store.
 * @param {Verdict} stored The verdict if it gives a register.
 * @returns {{body: Answer}}
 */
function handle(request, decide, stored) {
  const user = /** @type {User} */ (request.caller).id;
  // The write that every call makes. It takes one entry for each user, whatever they ask for.
  ccf.kv["rollbaccine.callers"].set(ccf.strToBuf(user), ccf.strToBuf("seen"));

  const body = parseBody(request);
  if (!NAME.test(request.params.name) || !body) {
    return { body: { verdict: "malformed", version: 0, value: null } };
  }
  const registers = ccf.kv["rollbaccine.registers"];
  const key = ccf.strToBuf(request.params.name);
  const found = registers.get(key);
  /** @type {Register | undefined} */
  let register = found && ccf.bufToJsonCompatible(found);
  let verdict = decide({ user, body, register });
  if (typeof verdict !== "string") {
    register = verdict;
    verdict = stored;
    registers.set(key, ccf.jsonCompatibleToBuf(register));
  }
  return { body: { verdict, version: register?.version ?? 0, value: register?.value ?? null } };
}

/**
 * @param {Call} call
 * @returns {Verdict | Register}
 */
function decideSwap({ user, body, register }) {
  const { expected_version: expected, value } = body;
  if (
    !Number.isSafeInteger(expected) ||
    typeof value !== "string" ||
    value.length > VALUE_LENGTH_MAX ||
    value.length % 4 !== 0 ||
    !BASE64.test(value)
  ) {
    return "malformed";
  }
  const { version, owner, writers } = register ?? { version: 0, owner: user, writers: [] };
  if (user !== owner && !(/** @type {string[]} */ (writers).includes(user))) {
    return "forbidden";
  }
  return expected === version ? { version: version + 1, value, owner, writers } : "refused";
}

/**
 * @param {unknown} id
 * @returns {id is string}
 */
function isUser(id) {
  return typeof id === "string" && USER.test(id);
}

/**
 * @param {Call} call
 * @returns {Verdict | Register}
 */
function decideWriters({ user, body, register }) {
  const { writers, owner = user } = body;
  if (!Array.isArray(writers) || writers.length > WRITERS_MAX || !writers.every(isUser)) {
    return "malformed";
  }
  if (!isUser(owner)) {
    return "malformed";
  }
  return register?.owner === user ? { ...register, owner, writers } : "forbidden";
}

/**
 * Any registered user may read. A register that was never written has version 0.
 * @param {Request} request
 * @returns {{body: Answer}}
 */
export function read(request) {
  return handle(request, () => "read", "read");
}

/**
 * Takes {expected_version, value}. Whoever writes version 1 owns the register.
 * @param {Request} request
 * @returns {{body: Answer}}
 */
export function cas(request) {
  return handle(request, decideSwap, "swapped");
}

/**
 * Takes {writers, owner?} from the owner, who thereby replaces the list or hands the register on.
 * @param {Request} request
 * @returns {{body: Answer}}
 */
export function writers(request) {
  return handle(request, decideWriters, "named");
}
