// Puts one load on a network, and reads its figure from the counted clock.
import { readFileSync } from 'node:fs';
import type { Machine } from '../../lab/machine.ts';
import { median } from '../measure.ts';
import type { Load } from './loads.ts';
import { type Network, SERVER } from './network.ts';

const FIRST_PORT = 5201;
const ECHO_PORT = 10_000;
const TRIPS = 1000;

/** Perl is on every Debian, and spends few instructions on a request. */
const ECHO_SERVER = `exec perl -MIO::Socket::INET -e '
  $server = IO::Socket::INET->new(LocalPort => ${ECHO_PORT}, Listen => 1); $| = 1; print "listening\\n";
  while ($peer = $server->accept) { syswrite $peer, $data while sysread $peer, $data, 100 }'`;
const requests = (address: string) => `perl -MIO::Socket::INET -e '
  $peer = IO::Socket::INET->new("${address}:${ECHO_PORT}") or die; $data = "x" x 100; $| = 1;
  sub now { \`date +%s%6N\` } $began = now;
  for (1 .. ${5 * TRIPS}) { syswrite $peer, $data; sysread($peer, $data, 100) == 100 or die }
  print((now() - $began) / ${5 * TRIPS})'`;

export async function startServers(machine: Machine, clientCount: number) {
  await machine.start(ECHO_SERVER).says('listening');
  for (let index = 0; index < clientCount; index++) {
    await machine
      .start(`exec iperf3 --server --forceflush --interval 0 --port ${FIRST_PORT + index}`)
      .says('listening');
  }
}

/** The guest's clock counts a nanosecond for each instruction, so the time that it was not idle is their number. */
function instructions() {
  const [up, idle] = readFileSync('/proc/uptime', 'utf8').split(' ').map(Number);
  return (up - idle) * 1e9;
}

/** Throws unless the load crossed the veths by the network's present way. */
export async function sample(network: Network, load: Load) {
  await network.setLink(load.link);
  const before = await network.bytes();
  const { value, payload } = await run(network, load, load.isRouted ? SERVER : network.hubAddress);
  const carried = (await network.bytes()).map((bytes, index) => bytes - before[index]);
  if (Math.min(...carried) >= payload && payload > 0) return value;
  const logs = network.hosts.map(({ daemon }) => daemon?.output ?? '').join('\n');
  throw new Error(
    `${load.title}: of ${payload} bytes, ${network.way} carried ${carried.join(', and the veths ')}.\n${logs}`,
  );
}

async function run({ clients }: Network, { program, iperf3, figure }: Load, address: string) {
  if (program === 'requests') return { value: Number(await clients[0].sh(requests(address))), payload: 1000 * TRIPS };
  if (program === 'ping') {
    const output = await clients[0].sh(`ping -n -c ${TRIPS / 5} -i 0.005 ${address} >/run/pings; cat /run/pings`);
    const trips = [...output.matchAll(/time=([\d.]+)/g)].map(([, ms]) => 1000 * Number(ms));
    return { value: median(trips), payload: 128 * trips.length };
  }
  const before = instructions();
  const outputs = await Promise.all(
    clients.map((client, index) =>
      client.sh(`iperf3 --json --interval 0 ${iperf3} --port ${FIRST_PORT + index} --client ${address}`),
    ),
  );
  const spent = instructions() - before;
  const received = outputs.map((output) => {
    const { error, end } = JSON.parse(output);
    if (error) throw new Error(`iperf3 failed: ${error}`);
    return end.sum_received;
  });
  const payload = received.reduce((sum, { bytes }) => sum + bytes, 0);
  const rate = received.reduce((sum, { bits_per_second }) => sum + bits_per_second, 0);
  return { value: figure === 'rate' ? rate / 1e6 : spent / payload, payload };
}
