// Every command takes a tunnel by its interface, or by any name or address of its peer.
import { parseAddress } from '../common/address.ts';
import { toWirescaleError, WirescaleError } from '../common/errors.ts';
import { printable } from '../common/text.ts';
import type { Tailnet } from '../tailnet/tailnet.ts';
import type { Tunnel } from '../tunnel/state/tunnel.ts';

type Named = Pick<Tunnel, 'interface' | 'peer'>;

export interface Meaning<T> {
  readonly tunnels: readonly T[];
  readonly peerId: string;
}

/** tailscaled is asked last, since `down` must work without it. Throws if the name is neither a tunnel's nor a peer's. */
export async function interpret<T extends Named>(
  name: string,
  all: readonly T[],
  tailnet: Pick<Tailnet, 'resolve'>,
): Promise<Meaning<T>> {
  const byInterface = all.filter((tunnel) => tunnel.interface === name);
  if (byInterface[0]) return { tunnels: byInterface, peerId: byInterface[0].peer.id };
  const known = all.find(({ peer }) => peer.name === name.toLowerCase() || peer.address === parseAddress(name));
  const peerId = known?.peer.id ?? (await tailnet.resolve(name).catch(asNoSuchTunnel(name))).peer.id;
  return { tunnels: all.filter(({ peer }) => peer.id === peerId), peerId };
}

function asNoSuchTunnel(name: string): (error: unknown) => never {
  return (error) => {
    const { code, hint } = toWirescaleError(error);
    if (code === 'ambiguous-peer') throw error;
    throw noSuchTunnel(name, code === 'unknown-peer' ? /^Did you mean \S+ /.exec(hint)?.[0] : '');
  };
}

/** Throws unless the name means exactly one tunnel. */
export async function findTunnel<T extends Named>(
  name: string,
  all: readonly T[],
  tailnet: Pick<Tailnet, 'resolve'>,
): Promise<T> {
  const { tunnels } = await interpret(name, all, tailnet);
  const [first] = tunnels;
  if (!first) throw noSuchTunnel(name);
  if (tunnels.length === 1 || first.interface === name) return first;
  throw new WirescaleError('no-such-tunnel', `${first.peer.name} has ${tunnels.length} tunnels.`, {
    hint: `Name one by its interface: ${tunnels.map((tunnel) => tunnel.interface).join(', ')}.`,
  });
}

function noSuchTunnel(name: string, suggestion = ''): WirescaleError {
  return new WirescaleError('no-such-tunnel', `There is no tunnel named "${printable(name, 80)}".`, {
    hint: `${suggestion}"wirescale status" lists the interfaces.`,
  });
}
