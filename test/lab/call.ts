import type { Host } from './host.ts';
import { until } from './until.ts';

export const DATAGRAM_BYTES = 1000;
let nextPort = 6000;

const echoes = (port: number) => `
  const socket = require('dgram').createSocket('udp4').bind(${port}, () => console.log('listening'));
  socket.on('message', (data, from) => socket.send(data, from.port, from.address));`;

/** Reports on each second once its echoes have had another second to arrive. A later echo is of no use to a caller. */
const calls = (address: string, port: number, perSecond: number) => `
  const socket = require('dgram').createSocket('udp4').on('error', () => {});
  const seconds = [];
  socket.on('message', (data) => seconds[data.readUInt32BE(0)].trips.push(performance.now() - data.readDoubleBE(4)));
  const began = performance.now();
  let sent = 0;
  setInterval(() => {
    for (; sent < ((performance.now() - began) * ${perSecond}) / 1000; sent++) {
      const second = Math.floor(sent / ${perSecond});
      if (!seconds[second] && second > 1) {
        const trips = seconds[second - 2].trips.filter((ms) => ms < 1000);
        console.log(JSON.stringify({ loss: 1 - trips.length / ${perSecond}, worstMs: Math.max(0, ...trips) }));
      }
      seconds[second] ??= { trips: [] };
      const data = Buffer.alloc(${DATAGRAM_BYTES});
      data.writeUInt32BE(second, 0);
      data.writeDoubleBE(performance.now(), 4);
      socket.send(data, ${port}, '${address}');
    }
  }, ${1000 / perSecond});`;

/** UDP at a fixed rate, there and back. Like a call, it does not slow down when it meets loss. */
export async function startCall(from: Host, to: Host, address = to.tailnetAddress, perSecond = 100) {
  const port = nextPort++;
  const server = to.start('exec node', echoes(port));
  await server.says(/^listening/);
  const client = from.start('exec node', calls(address, port, perSecond));
  const seconds = (): { loss: number; worstMs: number }[] =>
    client.stdout
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line));

  return {
    seconds,
    bytesPerSecond: perSecond * DATAGRAM_BYTES,
    /** How many seconds have lost over a fifth. */
    spoiled: () => seconds().filter(({ loss }) => loss > 0.2).length,
    /** Waits for so many more seconds. */
    lasts(count: number) {
      const end = seconds().length + count;
      return until(`${count} s of the call`, () => seconds().length >= end, 30 + count);
    },
    /** Waits until it has lost nothing for three seconds that had not begun when this was called. */
    isClear() {
      const first = seconds().length + 2;
      const latest = () => seconds().slice(first).slice(-3);
      return until('the call to be clear', () => latest().filter(({ loss }) => loss === 0).length === 3, 60);
    },
    stop: () => Promise.all([client.stop(), server.stop()]),
  };
}
export type Call = Awaited<ReturnType<typeof startCall>>;
