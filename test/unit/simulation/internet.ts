import { pause } from './clock.ts';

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
  readonly listeners = new Map<string, (packet, from) => void>();
  readonly deadPorts = new Set<number>();

  private transit() {
    return this.delayMs * (0.5 + Math.random());
  }

  send(from, to, packet) {
    if (this.isCut || this.isDirectCut || this.deadPorts.has(from.port) || Math.random() < this.loss) return;
    setTimeout(() => this.listeners.get(`${to.address}:${to.port}`)?.(packet, from), this.transit());
  }

  /** One packet's journey through tailscaled. */
  sendByTailnet(arrive: () => void) {
    if (!this.losesOnTailnet()) setTimeout(arrive, this.transit());
  }

  private losesOnTailnet() {
    return this.isCut || this.isTailnetCut || Math.random() < this.loss;
  }

  /** One TCP segment's journey through tailscaled, with its retransmissions. */
  async carry() {
    for (let timeout = 200; this.losesOnTailnet(); timeout = Math.min(timeout * 2, 60_000)) {
      await pause(timeout);
    }
    await pause(this.transit());
  }

  /** The two ends of a WebSocket. Unless it is a control connection, its pings end it after 12 s without progress. */
  wires(purpose: string) {
    const ends = [0, 1].map(() => ({ inbox: [], queue: Promise.resolve(), isClosed: false, listeners: undefined }));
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
      from.queue = Promise.all([from.queue, this.carry()]).then(() => {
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
