import { authenticate, deriveKey, type Key, sameBytes } from '../common/keys.ts';

/** How our probes begin. Neither STUN nor WireGuard begins like this. */
const PROBE_MAGIC = 'wsp';

export interface Probe {
  /** 'largest' and 'smaller' measure the MTU. The first is as large a packet as its sender's route allows. */
  readonly kind: (typeof KINDS)[number];
  /** Chosen by the sender of a ping, and repeated in its pong. In a measuring probe, the size of its IP packet. */
  readonly sequence: number;
}

export interface ProbeCodec {
  encode(probe: Probe, paddedTo?: number): Buffer;
  /** Undefined unless the peer made it, for this round. */
  decode(packet: Buffer): Probe | undefined;
}

const KINDS = ['ping', 'pong', 'largest', 'smaller'] as const;
const BODY_BYTES = 6;
const TAG_BYTES = 16;

/** Each direction has its own key, so a probe that comes back to its sender proves nothing. */
export function createProbeCodec(secret: Key, round: number, leads: boolean): ProbeCodec {
  const keyOf = (isLeader: boolean): Key => deriveKey(secret, `probe ${round} ${isLeader ? 'leader' : 'follower'}`);
  const sendKey = keyOf(leads);
  const receiveKey = keyOf(!leads);
  const tag = (key: Key, body: Buffer): Buffer => authenticate(key, body).subarray(0, TAG_BYTES);
  return {
    encode({ kind, sequence }, paddedTo = BODY_BYTES + TAG_BYTES) {
      const body = Buffer.alloc(paddedTo - TAG_BYTES);
      body.write(PROBE_MAGIC);
      body.writeUInt8(KINDS.indexOf(kind), 3);
      body.writeUInt16BE(sequence, 4);
      return Buffer.concat([body, tag(sendKey, body)]);
    },
    decode(packet) {
      if (packet.length < BODY_BYTES + TAG_BYTES || packet.toString('latin1', 0, 3) !== PROBE_MAGIC) return undefined;
      const body = packet.subarray(0, -TAG_BYTES);
      const kind = KINDS[body.readUInt8(3)];
      const isGenuine = sameBytes(packet.subarray(-TAG_BYTES), tag(receiveKey, body));
      return isGenuine && kind ? { kind, sequence: body.readUInt16BE(4) } : undefined;
    },
  };
}
