import type { Host } from '../host.ts';
import type { Machine } from '../machine.ts';
import { seenAs } from '../web.ts';
import type { Probe, World } from './compare.ts';

type Runner = Host | Machine;

/** Emulated hosts need longer to start a program, let alone to answer. */
const patience = (from: Runner) => ('isVm' in from && from.isVm ? 3 : 1);

export const prints = (from: Runner, script: string, gives: unknown): Probe => ({
  run: async () => (await from.run(script)).stdout.trim(),
  gives,
});

export const succeeds = (from: Runner, script: string, gives = true): Probe => ({
  run: () => from.succeeds(script),
  gives,
});

export const byTailscaled = (probe: Probe): Probe => ({ ...probe, needsTailscale: true });

/** A TCP connection to a server that tells the caller's address. Undefined stands for none. */
export const connects = (
  from: Runner,
  address: string,
  port: number,
  gives: string | undefined,
  options = '',
): Probe => ({
  run: () => seenAs(from, address, port, `,connect-timeout=${gives ? 3 : patience(from) / 2}${options}`),
  gives,
});

export const opens = ({ alice, bob }: World, port = 9000, options = '') =>
  connects(alice, bob.tailnetAddress, port, alice.tailnetAddress, options);

export const isRefused = ({ alice, bob }: World, port: number) => connects(alice, bob.tailnetAddress, port, undefined);

export const opensByIpv6 = ({ alice, bob }: World) => connects(alice, bob.tailnetAddress6, 9000, alice.tailnetAddress6);

export const pings = (from: Runner, address: string, options = '') =>
  succeeds(from, `ping -n -c 1 -W 3 ${options} ${address}`);

export function startEcho(host: Runner, port: number) {
  host.start(`exec socat -b 65000 UDP6-RECVFROM:${port},ipv6only=0,fork PIPE`);
}

/** One datagram there and back. */
export function echoes(from: Runner, address: string, port: number, bytes = 5): Probe {
  const client = `exec 3<>/dev/udp/${address}/${port}; dd if=/dev/zero bs=${bytes} count=1 status=none >&3`;
  return prints(from, `${client}; timeout 3 dd bs=65000 count=1 status=none <&3 | wc -c`, String(bytes));
}

/** The same for a flow's second datagram. Under a one-way ACL the first goes by Tailscale, which may have been cut. */
export function echoesSecond(from: Runner, address: string, port: number, bytes = 5): Probe {
  const client = `exec 3<>/dev/udp/${address}/${port}; printf 1 >&3; sleep 0.2; dd if=/dev/zero bs=${bytes} count=1 status=none >&3`;
  const read = 'size=$(timeout 3 dd bs=65000 count=1 status=none <&3 | wc -c)';
  return prints(from, `${client}; ${read}; [ $size != 1 ] || ${read}; echo $size`, String(bytes));
}
