import { toWirescaleError, WirescaleError } from '../common/errors.ts';
import type { Operation, Reporter } from '../common/report.ts';
import { printable } from '../common/text.ts';
import { type Channel, converse } from '../protocol/channel.ts';
import type { Dial } from '../protocol/dial.ts';
import type { MessageOf } from '../protocol/messages.ts';
import type { Tailnet } from '../tailnet/tailnet.ts';
import type { Lifecycle } from './lifecycle.ts';
import type { Registry } from './registry.ts';
import type { Tunnel } from './tunnel.ts';
import type { Upgrades } from './upgrades.ts';

/** Our own end waits no longer than this for a peer that does not pick up. */
const DIAL_TIMEOUT_MS = 2500;

/** Both sides of taking a tunnel down. */
export interface Downs {
  ask(tunnel: Tunnel, operation: Operation): Promise<void>;
  answer(channel: Channel, message: MessageOf<'down'>, report: Reporter): Promise<void>;
}

interface Dependencies {
  readonly registry: Registry;
  readonly lifecycle: Lifecycle;
  readonly upgrades: Pick<Upgrades, 'settled'>;
  readonly tailnet: Pick<Tailnet, 'find'>;
  readonly dial: Dial;
}

export function createDowns({ registry, lifecycle, upgrades, tailnet, dial }: Dependencies): Downs {
  async function tellPeer(tunnel: Tunnel, { id, report, signal }: Operation): Promise<void> {
    const { name } = tunnel.peer;
    try {
      const pair = await tailnet.find(tunnel.peer.id);
      if (!pair) return report.warn(`${name} has left the tailnet, so it was not told.`);
      await converse(await dial(pair, signal, DIAL_TIMEOUT_MS), pair, signal, (channel) => {
        channel.send({ type: 'down', request: id, tunnel: tunnel.id });
        return channel.expect('gone');
      });
      report.step(`${name} has removed its end`);
    } catch (error) {
      report.warn(`${toWirescaleError(error).message} Run "wirescale down ${tunnel.remoteInterface}" on ${name} too.`);
    }
  }

  return {
    async ask(tunnel, operation) {
      if (tunnel.stage === 'starting') await upgrades.settled(tunnel.peer.id);
      // The peer's PreDown hooks, like ours, get to run while the tunnel still works.
      const [failure] = await lifecycle.remove(tunnel, operation.report, () => tellPeer(tunnel, operation));
      if (!failure) return;
      throw new WirescaleError(failure.code, `${tunnel.interface} is down, but not cleanly: ${failure.message}`, {
        hint: 'Check by hand what that step should have undone.',
      });
    },

    async answer(channel, message, report) {
      const tunnel = registry.withPeer(channel.pair.peer.id).find(({ id }) => id === message.tunnel);
      // If ours is closing already, it may be waiting for the peer's "gone" in turn.
      if (tunnel && tunnel.stage !== 'closing') {
        await lifecycle.remove(tunnel, report);
        report.step(`${tunnel.interface} is down`);
      }
      channel.send({ type: 'gone' });
    },
  };
}

/** Finds a tunnel by its interface or, failing that, by its peer's name if that leaves no doubt. */
export function findTunnel(registry: Registry, name: string): Tunnel {
  const tunnels = registry.all();
  const ofPeer = tunnels.filter(({ peer }) => peer.name === name.toLowerCase());
  const found = tunnels.find((tunnel) => tunnel.interface === name) ?? (ofPeer.length === 1 ? ofPeer[0] : undefined);
  if (found) return found;
  throw new WirescaleError('no-such-tunnel', `There is no tunnel named "${printable(name, 80)}".`, {
    hint: '"wirescale status" lists the interfaces.',
  });
}
