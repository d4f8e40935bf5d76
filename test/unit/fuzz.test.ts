// Each of our parsers, fed damaged forms of valid input and plain noise. scripts/fuzz runs this for longer.
import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { isIP } from 'node:net';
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
import { createLogger } from '../../src/daemon/logger.ts';
import { legacySchema, recoverSchema } from '../../src/features/legacy/messages.ts';
import { seal, unseal } from '../../src/features/legacy/seal.ts';
import { Attributes, bytes, nested, text, u32 } from '../../src/host/netlink/attributes.ts';
import { decodeMessages, decodeOutcome, encodeMessage } from '../../src/host/netlink/messages.ts';
import { messageSchema } from '../../src/protocol/messages.ts';
import { errorFromPeer } from '../../src/protocol/peer-errors.ts';
import { formatTable } from '../../src/routing/nft.ts';
import { named } from '../../src/tailnet/identity.ts';
import { readPcpReply } from '../../src/traversal/mapping/pcp.ts';
import { createProbeCodec } from '../../src/traversal/probe.ts';
import { parseBindingResponse } from '../../src/traversal/stun.ts';
import { savedRecordSchema } from '../../src/tunnel/state/records.ts';
import { ALICE, ALICE6, aclRule, node, SELF, SELF6, splicePlan } from './support/hosts.ts';

const options = { numRuns: Number(process.env.FUZZ_RUNS ?? 100), seed: Number(process.env.FUZZ_SEED ?? 1) };
/** Chance seldom hits the one byte that a check is about, so `examples` are always tried as well. */
const holds = <T>(input: fc.Arbitrary<T>, check: (value: T) => void, examples: T[] = []) => {
  for (const example of examples) check(example);
  fc.assert(
    fc.property(input, (value) => void check(value)),
    options,
  );
};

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

/** The sample itself, every beginning of it, and every form with one byte changed. */
function nearMisses(sample: Buffer): Buffer[] {
  const changed = (at: number, value: number) => Buffer.from(sample).fill(value, at, at + 1);
  const around = (byte: number, at: number) => [
    sample.subarray(0, at),
    changed(at, byte ^ 1),
    changed(at, 0),
    changed(at, 255),
  ];
  return [sample, ...[...sample].flatMap(around)];
}

const holdsAround = (sample: Buffer, check: (bytes: Buffer) => void) =>
  holds(damaged(sample), check, nearMisses(sample));

/** For each value in the sample, a function that gives the sample as JSON with that value replaced. */
function replacers(sample: object): ((replacement: unknown) => string)[] {
  const values = [];
  JSON.stringify(sample, (_, value) => values.push(value) && value);
  return values.map((_, target) => (replacement) => {
    let index = 0;
    return JSON.stringify(sample, (_, value) => (index++ === target ? replacement : value));
  });
}

/** Checks the sample with each of its values replaced by an injection, and then with random replacements. */
async function holdsAltered(sample: object, check: (json: string) => unknown) {
  for (const replace of replacers(sample)) await check(replace('1 } accept; $(id)'));
  const replacements = fc.tuple(fc.constantFrom(...replacers(sample)), fc.oneof(fc.jsonValue(), hostileText));
  await fc.assert(
    fc.asyncProperty(replacements, async ([replace, value]) => void (await check(replace(value)))),
    options,
  );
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
  const file = (ports: string) =>
    Buffer.from(`accept = bob, tag:db, *\nports = ${ports}\nlegacy = yes\n__proto__ = x\n`);
  const port = fc.oneof(fc.constantFrom(0, 1, 65_535, 65_536), fc.nat(99_999));
  const anyRange = fc.tuple(port, port).map((range) => file(range.join('-')));
  const check = (bytes: Buffer) => {
    const { accept = [], ports } = parseDaemonFile(bytes).settings;
    const [first, last] = ports ?? [1, 1];
    expect(accept.join('')).toMatch(/^[\w.+@:*-]*$/);
    expect(first >= 1 && first <= last && last <= 65_535).toBe(true);
  };
  holds(fc.oneof(damaged(file('100-200')), anyRange), check, [file('100-200\naccept = $(id)')]);
});

test('a STUN reply gives a whole address and a real port, or nothing', () => {
  // The mapped port is 1, so that one changed byte makes it 0.
  const genuine = Buffer.from('0101000c2112a442b7e7a701bc34d686fa87dfae0020000800012113e112a643', 'hex');
  expect(parseBindingResponse(genuine).mapped).toEqual({ address: '192.0.2.1', port: 1 });
  holdsAround(genuine, (packet) => {
    const response = parseBindingResponse(packet);
    if (!response) return;
    expect(packet.toString('hex')).toMatch(/^0101.{4}2112a442/);
    expect([isIP(response.mapped.address) > 0, response.mapped.port > 0]).toEqual([true, true]);
  });
});

test('a PCP reply gives a mapping only if it is whole, reports success, and has our nonce', () => {
  const nonce = 'ab'.repeat(12);
  const header = `02810000${'00001c20'}${'00'.repeat(16)}`;
  const genuine = Buffer.from(`${header}${nonce}110000000fa00fa1${'00'.repeat(10)}ffffc0000201`, 'hex');
  const read = (packet: Buffer) => readPcpReply(packet, Buffer.from(nonce, 'hex'));
  expect(read(genuine)).toEqual({ outer: { address: '192.0.2.1', port: 4001 }, seconds: 7200 });
  const success = new RegExp(`^0281..00.{40}${nonce}.{48}`);
  holdsAround(genuine, (packet) => expect(Boolean(read(packet))).toBe(success.test(packet.toString('hex'))));
});

test("a probe that is changed in any way is not the peer's", () => {
  const secret = randomKey();
  const genuine = createProbeCodec(secret, 0, true).encode({ kind: 'ping', sequence: 7 }, 40);
  holdsAround(genuine, (packet) =>
    expect(createProbeCodec(secret, 0, false).decode(packet) !== undefined).toBe(packet.equals(genuine)),
  );
});

test('a netlink attribute is read whole, or not at all', () => {
  const check = (data: Buffer) => {
    const attributes = new Attributes(data);
    for (const value of [attributes.bytes(1), attributes.bytes(2), attributes.nested(2).bytes(1)]) {
      // The value is a view of the data, and the length that its header declares lies four bytes before it.
      if (value) expect(data.readUInt16LE(value.byteOffset - data.byteOffset - 4)).toBe(4 + value.length);
    }
    expect(attributes.u32(1) === undefined).toBe((attributes.bytes(1)?.length ?? 0) < 4);
  };
  holdsAround(Buffer.concat([u32(1, 5), nested(2, [text(1, 'wireguard')])]), check);
  // A value that is too short for a number, and a length that is too short for a header.
  holdsAround(bytes(1, Buffer.alloc(2)), check);
  holdsAround(Buffer.of(2, 0, 1, 0), check);
});

test('netlink messages come whole out of a datagram, or not at all', () => {
  const messages = [0, 4, 36].map((length) => ({ type: 24, flags: length, payload: Buffer.alloc(length, 7) }));
  const datagram = Buffer.concat(messages.map(encodeMessage));
  expect(decodeMessages(datagram)).toEqual(messages);
  expect(() => decodeMessages(datagram.subarray(0, -1))).toThrow('incomplete');
  expect(() => decodeMessages(Buffer.alloc(16))).toThrow('incomplete');
});

test("a netlink refusal gives its errno, and only printable words that are not the request's", () => {
  const words = text(1, 'mtu less than device minimum');
  const header = Buffer.alloc(16);
  for (const [type, flags, quoted, reason] of [
    [3, 0x202, [], 'mtu less than device minimum'],
    [2, 0x300, [header], 'mtu less than device minimum'],
    [2, 0x200, [header, text(1, KEY)], undefined],
  ] as const) {
    const genuine = Buffer.concat([Buffer.from('eaffffff', 'hex'), ...quoted, words]);
    const decode = (payload: Buffer) => decodeOutcome({ type, flags, payload });
    holdsAround(genuine, (payload) => {
      if (payload.length < 4) return expect(() => decode(payload)).toThrow();
      const outcome = decode(payload);
      expect(outcome.negativeErrno).toBe(payload.readInt32LE());
      expect(outcome.reason ?? '').not.toMatch(CONTROL_CHARACTERS);
      expect(outcome.reason ?? '').not.toContain(KEY.slice(2, 12));
    });
    expect(decode(genuine).reason).toBe(reason);
  }
});

test("what passes either protocol's schema has a sound interface name and addresses", async () => {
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
    await holdsAltered(sample, (frame) => {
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
  const check = (bytes: Buffer) => {
    expect(unseal(keys, { nonce, encrypted: bytes.toString('base64url') }, recoverSchema)).toEqual(
      bytes.equals(genuine) ? content : undefined,
    );
  };
  const forged = Buffer.from(genuine);
  forged[forged.length - 1] ^= 1;
  holds(damaged(genuine), check, [genuine, forged]);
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
    expect([items.length, existsSync(`${folder}/bob.json`)]).toEqual(errors.length === 1 ? [0, false] : [1, true]);
    for (const item of items) expect(item.interface).toMatch(INTERFACE_FORMAT);
    return items;
  }
  expect(await load(JSON.stringify(saved))).toHaveLength(1);
  await holdsAltered(saved, load);
  const contents = damaged(Buffer.from(JSON.stringify(saved)));
  await fc.assert(
    fc.asyncProperty(contents, async (content) => void (await load(content))),
    options,
  );
});

test('a packet filter is refused, or compiles to nothing but numbers and addresses', async () => {
  const PacketFilter = [aclRule([ALICE, ALICE6, '10.2.0.0/24'], [SELF, SELF6], [0, 65_535], { IPProto: [6, 132, 47] })];
  const sample = { SelfNode: node(1, 'self'), Peers: [node(2, 'alice', { routes: ['10.2.0.0/16'] })], PacketFilter };
  async function compile(netmap: string) {
    const { inet } = await splicePlan({ netmap: JSON.parse(netmap), prefs: { AdvertiseRoutes: ['10.1.0.0/16'] } });
    return formatTable('inet t', inet);
  }
  const words = (ruleset: string) => ruleset.split(/[\s,]+/).filter((word) => !/^(0x)?[\da-f:./-]*$/.test(word));
  const vocabulary = new Set([...words(await compile(JSON.stringify(sample))), 'udp']);
  async function check(netmap: string) {
    try {
      expect(words(await compile(netmap)).filter((word) => !vocabulary.has(word))).toEqual([]);
    } catch (error) {
      if (!(error instanceof WirescaleError)) throw error;
    }
  }
  await holdsAltered(sample, check);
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
    let line: string;
    createLogger(true, (text) => {
      line = text;
    }).info(words);
    expect(message + hint + code + line.slice(0, -1)).not.toMatch(CONTROL_CHARACTERS);
  });
});
