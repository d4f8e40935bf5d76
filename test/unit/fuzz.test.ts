// Each of our parsers, fed damaged forms of valid input and plain noise. scripts/fuzz runs this for longer.
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { WirescaleError } from '../../src/common/errors.ts';
import { INTERFACE_FORMAT } from '../../src/common/formats.ts';
import { randomKey, randomPrivateKey } from '../../src/common/keys.ts';
import { parseJson } from '../../src/common/schemas.ts';
import { createStore } from '../../src/common/store.ts';
import { parseDaemonFile } from '../../src/config/daemon-file.ts';
import { interfaceNameFor } from '../../src/config/interface-name.ts';
import { parsePeerFile } from '../../src/config/peer-file.ts';
import { formatEntry } from '../../src/daemon/logger.ts';
import { legacySchema, recoverSchema } from '../../src/features/legacy/messages.ts';
import { seal, unseal } from '../../src/features/legacy/seal.ts';
import { Attributes, nested, text, u32 } from '../../src/host/netlink/attributes.ts';
import { decodeMessages, encodeMessage } from '../../src/host/netlink/messages.ts';
import { messageSchema } from '../../src/protocol/messages.ts';
import { errorFromPeer } from '../../src/protocol/peer-errors.ts';
import { formatTable } from '../../src/routing/nft.ts';
import { gateChains } from '../../src/routing/splice/inbound.ts';
import { named } from '../../src/tailnet/identity.ts';
import { createPolicyReader } from '../../src/tailnet/policy.ts';
import { readPcpReply } from '../../src/traversal/mapping/pcp.ts';
import { createProbeCodec } from '../../src/traversal/probe.ts';
import { parseBindingResponse } from '../../src/traversal/stun.ts';
import { savedRecordSchema } from '../../src/tunnel/state/records.ts';

const options = { numRuns: Number(process.env.FUZZ_RUNS ?? 300), seed: Number(process.env.FUZZ_SEED ?? 1) };
const holds = <T>(input: fc.Arbitrary<T>, check: (value: T) => void) =>
  fc.assert(
    fc.property(input, (value) => void check(value)),
    options,
  );

const CONTROL_CHARACTERS = /[\p{Cc}\p{Cf}]/u;
const TRICKS = ['\x1b[2J', '\n', '\r', '\0', '\u202e', '$(id)', '`id`', '"; drop', '%i', '../', '{', '-', "'", '\\'];
const hostileText = fc
  .array(fc.oneof(fc.constantFrom(...TRICKS), fc.string({ unit: 'binary' }), fc.string()))
  .map((parts) => parts.join(''));

/** The sample with a few stretches overwritten, added or cut out; or just noise. */
function damaged(sample: Buffer) {
  const splices = fc.array(fc.tuple(fc.nat(sample.length), fc.nat(6), fc.uint8Array({ maxLength: 6 })), {
    minLength: 1,
    maxLength: 4,
  });
  const apply = (bytes: Buffer, [at, cut, added]) =>
    Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(at + cut)]);
  return fc.oneof(
    { weight: 9, arbitrary: splices.map((all) => all.reduce(apply, sample)) },
    fc.uint8Array().map((bytes) => Buffer.from(bytes)),
  );
}

/** The sample, as JSON, with one value anywhere in it replaced. */
function altered(sample: object) {
  let count = 0;
  JSON.stringify(sample, (_, value) => {
    count++;
    return value;
  });
  return fc.tuple(fc.nat(count), fc.oneof(fc.jsonValue(), hostileText)).map(([target, replacement]) => {
    let index = 0;
    return JSON.stringify(sample, (_, value) => (index++ === target ? replacement : value));
  });
}

const KEY = 'oKhRBnGTUnyi0ZiMZH4rgEeqSQvFZnUf1C4Ea0Ei+Vk=';

test('a peer file gives settings or problems, and no problem quotes a secret', () => {
  const sample = `[Interface]\nAddress = 10.0.%s.1/24, fd00::1\nPrivateKey = ${KEY}\nTable = 7\nPostUp = true\n[Peer]\nAllowedIPs = 10.0.0.0/8\nEndpoint = [::1]:1\n`;
  holds(damaged(Buffer.from(sample)), (file) => {
    const { settings, problems } = parsePeerFile(file, { suffix: 1, tableNames: new Map() });
    expect(JSON.stringify(problems)).not.toContain(KEY.slice(2, 30));
    expect(
      Boolean(settings.Address && settings.AllowedIPs) || problems.some(({ severity }) => severity === 'error'),
    ).toBe(true);
  });
});

test('daemon.ini gives only sound selectors and ports', () => {
  holds(damaged(Buffer.from('accept = bob, tag:db, *\nports = 100-200\nlegacy = yes\n__proto__ = x\n')), (file) => {
    const { accept = [], ports = [1, 1] } = parseDaemonFile(file).settings;
    expect([accept.join(''), ports[0] >= 1 && ports[0] <= ports[1]]).toEqual([
      expect.stringMatching(/^[\w.+@:*-]*$/),
      true,
    ]);
  });
});

test('STUN and PCP replies give a real port or nothing', () => {
  const stun = Buffer.from('0101000c2112a442b7e7a701bc34d686fa87dfae002000080001a147e112a643', 'hex');
  holds(damaged(stun), (packet) => expect(parseBindingResponse(packet)?.mapped.port ?? 1).toBeGreaterThan(0));
  const pcp = Buffer.concat([Buffer.of(2, 0x81), Buffer.alloc(58)]);
  holds(damaged(pcp), (packet) =>
    expect(readPcpReply(packet, Buffer.alloc(12))?.outer.address ?? '0.0.0.0').toMatch(/^(\d+\.){3}\d+$/),
  );
});

test("a probe that is changed in any way is not the peer's", () => {
  const secret = randomKey();
  const genuine = createProbeCodec(secret, 0, true).encode({ kind: 'ping', sequence: 7 }, 40);
  holds(damaged(genuine), (packet) =>
    expect(createProbeCodec(secret, 0, false).decode(packet) !== undefined).toBe(packet.equals(genuine)),
  );
});

test('netlink attributes never reach beyond their message', () => {
  holds(damaged(Buffer.concat([u32(1, 5), nested(2, [text(1, 'wireguard')])])), (data) => {
    const attributes = new Attributes(data);
    expect(attributes.u32(1) === undefined).toBe((attributes.bytes(1)?.length ?? 0) < 4);
    expect(attributes.nested(2).text(1)?.length ?? 0).toBeLessThanOrEqual(data.length);
  });
});

test('netlink messages come whole out of a datagram, or not at all', () => {
  const messages = [0, 4, 36].map((length) => ({ type: 24, flags: length, payload: Buffer.alloc(length, 7) }));
  const datagram = Buffer.concat(messages.map(encodeMessage));
  expect(decodeMessages(datagram)).toEqual(messages);
  expect(() => decodeMessages(datagram.subarray(0, -1))).toThrow('incomplete');
  expect(() => decodeMessages(Buffer.alloc(16))).toThrow('incomplete');
});

test("what passes either protocol's schema has a sound interface name and addresses", () => {
  const end = { interface: 'bob', addresses: ['10.0.0.1'] };
  const terms = {
    ...end,
    publicKey: KEY,
    pskProof: null,
    keepalive: 10,
    persist: false,
    forwards: false,
    masquerades: false,
  };
  const response = {
    code: 'upgrade_response',
    ...end,
    pubkey: KEY,
    port: 1,
    public_ip: '192.0.2.1',
    exposed_port: 1,
    nat: true,
    start_time: 1,
  };
  for (const [schema, sample] of [
    [messageSchema, { type: 'answer', terms }],
    [legacySchema, response],
  ] as const) {
    expect(parseJson(schema, JSON.stringify(sample))).toBeDefined();
    holds(altered(sample), (frame) => {
      const message = parseJson(schema, frame);
      const { interface: name, addresses } = message?.terms ?? message ?? end;
      expect([name, addresses.join()]).toEqual([
        expect.stringMatching(INTERFACE_FORMAT),
        expect.stringMatching(/^[\da-f:.,]*$/),
      ]);
    });
  }
});

test("the original's sealed messages open only as they were sent", () => {
  const keys = { private: randomPrivateKey(), peerPublic: KEY, preshared: randomKey() };
  const content = {
    public_ip: '192.0.2.1',
    exposed_port: 1,
    latest_handshake: 1,
    port: 1,
    remote_interface: 'a',
    remote_port: 1,
  };
  const { nonce, encrypted } = seal(keys, content);
  const genuine = Buffer.from(encrypted, 'base64url');
  holds(damaged(genuine), (bytes) => {
    expect(unseal(keys, { nonce, encrypted: bytes.toString('base64url') }, recoverSchema)).toEqual(
      bytes.equals(genuine) ? content : undefined,
    );
  });
});

test('saved state is loaded whole, or reported and set aside', async () => {
  const folder = mkdtempSync(`${tmpdir()}/wirescale-fuzz-`);
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const names = { interface: 'bob', remoteInterface: 'alice', peer: { id: '1', name: 'bob', address: '100.64.0.2' } };
  const saved = {
    version: 1,
    id: '0'.repeat(32),
    kind: 'configured',
    origin: 'command',
    ...names,
    suffix: 0,
    overrides: {},
    persistent: true,
    legacy: null,
    ending: null,
  };
  async function load(content: string | Buffer) {
    const errors = [];
    writeFileSync(`${folder}/bob.json`, content);
    const items = await createStore(folder, savedRecordSchema, { error: (message) => errors.push(message) }).load();
    expect(items.length + errors.length).toBe(1);
    return items;
  }
  expect(await load(JSON.stringify(saved))).toHaveLength(1);
  const contents = fc.oneof(altered(saved), damaged(Buffer.from(JSON.stringify(saved))));
  await fc.assert(
    fc.asyncProperty(contents, async (content) => void (await load(content))),
    options,
  );
});

test('a packet filter is refused, or compiles to nothing but numbers and addresses', async () => {
  const { Prefs, NetMap } = JSON.parse(readFileSync('test/fixtures/headscale/bus-bob.json', 'utf8'));
  const pick = ({ StableID, Key, Addresses }) => ({ StableID, Key, Addresses });
  const sample = { SelfNode: pick(NetMap.SelfNode), Peers: NetMap.Peers.map(pick), PacketFilter: NetMap.PacketFilter };
  const prefs = { ...Prefs, RouteAll: true, AdvertiseRoutes: ['10.1.0.0/16'] };
  sample.Peers[0].AllowedIPs = [...sample.Peers[0].Addresses, '10.2.0.0/16'];
  const self = { key: NetMap.SelfNode.Key, fullName: 'bob', addresses: ['100.64.0.2'] };
  async function compile(netmap: string) {
    const readPolicy = createPolicyReader({
      api: {
        netmap: async () => ({ bytes: Buffer.from(netmap), parse: () => JSON.parse(netmap) }),
        prefs: async () => prefs,
        servePorts: async () => [],
      },
      mayBypassFlowLogs: () => false,
      readStatus: async () => ({ state: 'Running', hasTun: true, self, scope: '', version: '' }),
    });
    const { peers, ownPorts, ownRoutes } = await readPolicy(new Set([NetMap.Peers[0].StableID]));
    const admitted = [...peers.values()].map((each) => ({
      ...each,
      device: 'alice',
      routed: each,
      isCarrying: true,
      peerPorts: [],
    }));
    const routing = { admitted, ownPorts, ownRoutes, gateLink: 'lo', leaseSeconds: 5 };
    return formatTable('inet t', gateChains(routing, { addresses: [] }));
  }
  const words = (ruleset: string) => ruleset.split(/[\s,]+/).filter((word) => !/^[\da-f:./-]*$/.test(word));
  const vocabulary = new Set([
    ...words(await compile(JSON.stringify(sample))),
    'nfproto',
    'ipv4',
    'ipv6',
    'sctp',
    'icmp',
    'ipv6-icmp',
  ]);
  async function check(netmap: string) {
    try {
      expect(words(await compile(netmap)).filter((word) => !vocabulary.has(word))).toEqual([]);
    } catch (error) {
      if (!(error instanceof WirescaleError)) throw error;
    }
  }
  await fc.assert(fc.asyncProperty(altered(sample), check), options);
});

test('hostile names and messages stay text', () => {
  holds(hostileText, (words) => {
    // A name goes on into paths, units and metrics; an interface, into rulesets and hooks too.
    const { name } = named({ fullName: `${words}.lab.example`, addresses: ['100.64.0.2'] }, { suffix: 'lab.example' });
    expect([name, interfaceNameFor(words)]).toEqual([
      expect.stringMatching(/^\w[\w.-]*$/),
      expect.stringMatching(INTERFACE_FORMAT),
    ]);
    const { message, hint, code } = errorFromPeer({ code: words, message: words, hint: words }, { peer: { name } });
    expect(message + hint + code + formatEntry({ level: 'info', time: 0, msg: words }, true).slice(0, -1)).not.toMatch(
      CONTROL_CHARACTERS,
    );
  });
});
