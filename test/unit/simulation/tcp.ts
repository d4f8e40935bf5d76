// The plain TCP connections between daemons: tests and measurements. Each segment takes the way that the rules give it.
import { EventEmitter } from 'node:events';
import { takeConnection } from '../../../src/daemon/calls.ts';
import { pause } from './clock.ts';

const failure = (code: string) => Object.assign(new Error(code), { code });

export class Socket extends EventEmitter {
  connecting = false;
  destroyed = false;
  readableEnded = false;
  other: Socket;
  private queue: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly host,
    private readonly peer,
    readonly localPort: number,
    readonly remotePort: number,
  ) {
    super();
  }

  /** Resolves when the segment has arrived, after as many retransmissions as that takes. */
  segment(flags: string[], bytes = 0) {
    return new Promise<void>((resolve) => {
      let timer: NodeJS.Timeout;
      const transmit = (timeoutMs: number) => {
        if (timeoutMs < 16_000 && !this.destroyed) timer = setTimeout(() => transmit(2 * timeoutMs), timeoutMs);
        this.host.sendPacket(
          this.peer,
          { sport: this.localPort, dport: this.remotePort, flags },
          Math.min(bytes + 52, Math.max(bytes, 1280)),
          () => resolve(clearTimeout(timer)),
        );
      };
      transmit(flags.includes('syn') ? 1000 : 200 + 4 * this.host.internet.delayMs);
    });
  }

  private post(flags: string[], bytes: number, onArrival: (other: Socket) => void) {
    this.queue = Promise.all([this.queue, this.segment(flags, bytes)]).then(
      () => this.other?.destroyed === false && onArrival(this.other),
    );
  }

  write(data: string | Buffer, onWritten?: (error?: Error) => void) {
    if (this.destroyed) return void setTimeout(() => onWritten?.(failure('EPIPE')));
    this.post(['ack'], data.length, (other) => other.emit('data', data));
    const way = this.host.wayTo(this.peer, { sport: this.localPort, dport: this.remotePort, flags: ['ack'] });
    const mbps = this.host.internet.mbps[way === 'tailscale' ? way : 'tunnel'];
    if (onWritten) pause((8 * data.length) / (1000 * mbps)).then(() => onWritten());
  }

  destroy(error?: Error) {
    if (this.destroyed) return;
    if (!error && !this.connecting) this.post(['fin', 'ack'], 0, (other) => other.onEnd());
    this.close(error);
  }

  resetAndDestroy() {
    this.close();
    this.post(['rst'], 0, (other) => other.destroy(failure('ECONNRESET')));
  }

  resume() {
    return this;
  }

  setNoDelay() {
    return this;
  }

  private onEnd() {
    this.readableEnded = true;
    this.emit('end');
    this.close();
  }

  private close(error?: Error) {
    this.destroyed = true;
    if (error) this.emit('error', error);
    this.emit('close');
  }
}

export function connect(host, peer, { localPort, port }, life) {
  const client = Object.assign(new Socket(host, peer, localPort, port), { connecting: true });
  const server = new Socket(peer, host, port, localPort).on('error', () => undefined);
  async function open() {
    if (life.isOver) return;
    await client.segment(['syn']);
    if (peer.inboundTcp === 'drop') return;
    const isRefused = peer.inboundTcp === 'reject' || !peer.isRunning;
    await server.segment(isRefused ? ['rst', 'ack'] : ['syn', 'ack']);
    if (isRefused || client.destroyed) return client.destroy(failure('ECONNREFUSED'));
    const accepted = client.segment(['ack']).then(() => {
      if (!peer.isRunning || !takeConnection(peer.daemon, server, host.address)) server.destroy();
    });
    Object.assign(client, { other: server, connecting: false, queue: accepted });
    server.other = client;
    client.emit('connect');
  }
  void open();
  return client;
}
