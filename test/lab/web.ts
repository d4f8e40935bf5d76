import { SERVERS } from './control.ts';
import type { Lab } from './lab.ts';
import type { Machine } from './machine.ts';
import { until } from './until.ts';

export const WEB = '203.0.113.80';
export const WEB6 = '2001:db8:ffff::80';
export const RESOLVER = '203.0.113.53';
export const CONTROL_NAME = 'control.tailnet.example';

type Runner = Pick<Machine, 'start' | 'run' | 'sh' | 'succeeds'>;

/** Tells each TCP client on that port the address that it came from. */
export async function serveSourceAddress(machine: Runner, port: number) {
  const job = machine.start(`exec socat TCP6-LISTEN:${port},ipv6only=0,reuseaddr,fork SYSTEM:'echo $SOCAT_PEERADDR'`);
  await until('the server to listen', () => machine.succeeds(`ss -Hltn 'sport = :${port}' | grep -q .`));
  return job;
}

/** The address that the server sees this client at, or undefined if it cannot connect. */
export async function seenAs(client: Runner, server = WEB, port = 80, options = '') {
  const host = server.includes(':') ? `[${server}]` : server;
  const { stdout } = await client.run(`timeout 4 socat -u TCP:${host}:${port}${options} -`);
  const [, high, low] = /:ffff:(\w{4}):(\w{4})\]/.exec(stdout) ?? [];
  if (high) return Buffer.from(high + low, 'hex').join('.');
  return stdout ? new URL(`http://${stdout.trim()}`).hostname.slice(1, -1) : undefined;
}

/** Answers every name under .example with the web server's address, and logs who asked. */
export async function startResolver(machine: Runner, address: string) {
  const job =
    machine.start(`exec dnsmasq --no-daemon --conf-file= --no-resolv --no-hosts --log-queries --bind-interfaces \
    --listen-address=${address} --local=/example/ --address=/example/${WEB} --address=/${CONTROL_NAME}/${SERVERS[0]}`);
  await job.says('started');
  return {
    whoAskedFor: (name: string) => [
      ...new Set([...job.output.matchAll(new RegExp(`\\] ${name} from (\\S+)`, 'g'))].map(([, from]) => from)),
    ],
  };
}

/** A web server and a public resolver in the lab's internet. */
export async function startWeb({ internet }: Lab) {
  await internet.sh([WEB, WEB6, RESOLVER].map((address) => `ip address add ${address} dev lo`).join('\n'));
  await serveSourceAddress(internet, 80);
  return startResolver(internet, RESOLVER);
}

export async function lookUp(client: Runner, name: string, server = '') {
  return (await client.run(`dig +short +time=1 +tries=1 ${server && `@${server}`} ${name}`)).stdout.match(
    /^[\d.]+$/m,
  )?.[0];
}
