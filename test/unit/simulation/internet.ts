import { Path } from './path.ts';

/** A repeatable stand-in for Math.random (mulberry32). */
export function seeded(seed: number) {
  let state = seed;
  return () => {
    state = (state + 0x6d2b79f5) | 0;
    let bits = Math.imul(state ^ (state >>> 15), state | 1);
    bits ^= bits + Math.imul(bits ^ (bits >>> 7), bits | 61);
    return ((bits ^ (bits >>> 14)) >>> 0) / 2 ** 32;
  };
}

/** Datagrams that get lost and overtake each other, and streams that only get late. */
export class Internet {
  loss = 0;
  delayMs = 10;
  /** Nothing gets through: neither the tailnet nor any direct path. */
  isCut = false;
  isTailnetCut = false;
  isDirectCut = false;
  /** What a bulk transfer gets by each path. */
  mbps = { tunnel: 200, tailscale: 20 };
  readonly direct = new Path();
  readonly tailnet = new Path();
  readonly listeners = new Map<string, (packet, from) => void>();
  readonly deadPorts = new Set<number>();

  private transit() {
    return this.delayMs * (0.5 + Math.random());
  }

  send(from, to, packet, sender: string, size: number) {
    if (this.isCut || this.isDirectCut || this.deadPorts.has(from.port) || Math.random() < this.loss) return;
    const { count, lateMs } = this.direct.carry(sender, size, packet.payload?.count);
    const arrived = packet.payload ? { ...packet, payload: { ...packet.payload, count } } : packet;
    if (count > 0)
      setTimeout(() => this.listeners.get(`${to.address}:${to.port}`)?.(arrived, from), this.transit() + lateMs);
  }

  /** A journey through tailscaled. It says whether anything will arrive. */
  sendByTailnet(sender: string, size: number, sent: number, arrive: (count: number) => void) {
    if (this.isCut || this.isTailnetCut || Math.random() < this.loss) return false;
    const { count, lateMs } = this.tailnet.carry(sender, size + 60, sent);
    if (count > 0) setTimeout(() => arrive(count), this.transit() + lateMs);
    return count > 0;
  }

  /** One TCP segment's journey through tailscaled, with its retransmissions. */
  carry(sender: string, size = 60) {
    return new Promise((resolve) => {
      const transmit = (timeoutMs: number) =>
        this.sendByTailnet(sender, Math.min(size, 1280), 1, resolve) ||
        setTimeout(() => transmit(Math.min(timeoutMs * 2, 60_000)), timeoutMs);
      transmit(200);
    });
  }

  /** The two ends of a WebSocket. Unless it is a control connection, its pings end it after 12 s without progress. */
  wires(purpose: string, hosts = [undefined, undefined]) {
    const ends = hosts.map((host) => ({
      host,
      inbox: [],
      queue: Promise.resolve(),
      isClosed: false,
      listeners: undefined,
    }));
    const drain = (end) => {
      while (end.listeners && end.inbox.length > 0) {
        const text = end.inbox.shift();
        if (text === null) end.listeners.onClose();
        else end.listeners.onText(text);
      }
    };
    const arrive = (end, text) => {
      if (end.isClosed) return;
      end.isClosed = text === null;
      end.inbox.push(text);
      drain(end);
    };
    const fallSilent = (end) => {
      end.fellSilent ||= !end.isClosed;
      arrive(end, null);
    };
    const post = (from, to, text) => {
      const stuck = purpose !== 'line' && setTimeout(() => ends.map(fallSilent), 12_000);
      from.queue = Promise.all([
        from.queue,
        this.carry(from.host?.name, text?.length).then(() => to.host?.busy()),
      ]).then(() => {
        clearTimeout(stuck);
        arrive(to, text);
      });
    };
    return ends.map((end, index) => ({
      isPrivileged: true,
      answersWithin: async () => !this.isCut && !this.isTailnetCut,
      fellSilent: () => end.fellSilent,
      send: (text) => end.isClosed || post(end, ends[1 - index], text),
      close() {
        if (end.isClosed) return;
        post(end, ends[1 - index], null);
        setTimeout(() => arrive(end, null));
      },
      listen(onText, onClose) {
        end.listeners = { onText, onClose };
        drain(end);
      },
    }));
  }
}
