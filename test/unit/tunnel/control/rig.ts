// One controller alone, with the test in the place of its driver.
import { PEER_DEFAULTS } from '../../../../src/config/peer-keys.ts';
import { TunnelController } from '../../../../src/tunnel/control/controller.ts';

const REPORT = { ports: [], routes: 'yes', leaseSeconds: 5 };

export class Rig {
  now = 1_000_000;
  readonly tunnel;
  readonly controller: TunnelController;
  /** What the controller has asked for since the last `take`, as "seconds: action". */
  private actions: string[] = [];
  private origin = this.now;
  /** The bytes that each reading of the counters adds, and whether the peer's heartbeats arrive. */
  load = { in: 0, out: 0 };
  isHeard = true;
  /** How each task ends, and after how many milliseconds. A task that is not here never ends. */
  readonly replies: Record<string, () => [object, number]> = {
    'read-counters': () => [{ result: this.sample() }, 0],
    'read-totals': () => [{ result: { wire: { sent: 0, received: 0 } } }, 0],
    prove: () => [{ result: { loss: 0, rttMs: 20, lastRttMs: 20 } }, 200],
    test: () => [{ result: REPORT }, 20],
  };
  /** The `state` notices that the controller has sent. */
  readonly announced = [];
  /** Whether the peer's daemon echoes probes. */
  isEchoed = true;
  private counters = { heard: 0, sent: 0, dataIn: 0, dataOut: 0, countsHandshakes: false };
  private pending: { at: number; event: object }[] = [];

  constructor(fields = {}) {
    this.tunnel = {
      ...{ interface: 'bob', kind: 'transparent', origin: 'command', lifespan: 'lasting', role: 'initiator' },
      ...{ peer: { name: 'bob' }, overrides: {}, settings: PEER_DEFAULTS, theirs: { keepalive: 10 }, keys: {} },
      ...{ path: { kind: 'punch', mtu: 1500, endpoint: { address: '198.51.100.2' } }, legacy: null },
      ...{ state: { name: 'established' }, ...fields },
    };
    this.controller = new TunnelController(this.tunnel, this.now);
  }

  /** A transparent tunnel that has been carrying for a while. */
  static carrying(fields = {}, seconds = 100) {
    const rig = new Rig(fields);
    rig.tell({ type: 'acls', validUntil: Number.POSITIVE_INFINITY });
    rig.pass(seconds).take();
    return rig;
  }

  /** Such as `tailscale: test-failed`. */
  get answer() {
    const { by, reason } = this.controller.traffic;
    return `${by}: ${reason.code}`;
  }

  tell(event) {
    for (const action of this.controller.handle(event, this.now, this.now)) {
      const name = action.task ?? action.message ?? action.cause?.reason ?? action.type;
      this.actions.push(`${(this.now - this.origin) / 1000}: ${name}`);
      if (action.notice?.type === 'state') this.announced.push(action.notice);
      if (action.size && this.isEchoed) this.pending.push({ at: this.now + 20, event: { type: 'echo', rttMs: 20 } });
      const [reply, afterMs] = this.replies[action.task]?.() ?? [];
      if (reply) this.pending.push({ at: this.now + afterMs, event: { type: action.task, ...reply } });
      if (action.type === 'tear-down') this.tunnel.state = { name: 'closing' };
    }
    return this;
  }

  pass(seconds: number) {
    const end = this.now + Math.round(seconds * 1000);
    for (;;) {
      const [next] = this.pending.sort((a, b) => a.at - b.at);
      const deadline = this.controller.nextDeadline()?.at ?? Number.POSITIVE_INFINITY;
      if (Math.min(next?.at ?? deadline, deadline) > end) break;
      const isReply = next?.at <= deadline;
      this.now = isReply ? next.at : deadline;
      this.tell(isReply ? this.pending.shift().event : { type: 'review' });
    }
    this.now = end;
    return this;
  }

  /** The actions that match, with their times since the last call. */
  take(pattern = /./) {
    const taken = this.actions.filter((action) => pattern.test(action.replace(/^\S+ /, '')));
    this.actions = [];
    this.origin = this.now;
    return taken;
  }

  /** When those actions came, in seconds since the last call. */
  times(pattern: RegExp) {
    return this.take(pattern).map((action) => Number.parseFloat(action));
  }

  private sample() {
    const { heard, sent, dataIn, dataOut } = this.counters;
    const grown = {
      heard: heard + Number(this.isHeard),
      dataIn: dataIn + this.load.in,
      dataOut: dataOut + this.load.out,
    };
    this.counters = { ...this.counters, ...grown, sent: sent + 1 };
    return this.counters;
  }
}
