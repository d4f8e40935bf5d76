import { WirescaleError } from '../../common/errors.ts';
import { peerFilePath } from '../../config/load-peer.ts';
import type { Prefs } from '../../tailnet/replies.ts';
import type { Tunnel } from '../../tunnel/state/tunnel.ts';
import type { ExitOptions } from './role.ts';

export function rejectTailscaleExit({ ExitNodeID, ExitNodeIP }: Prefs): void {
  if (!ExitNodeID && !ExitNodeIP) return;
  throw new WirescaleError(
    'exit-conflict',
    "Tailscale's own exit node is on, and its rules would take the traffic first.",
    {
      hint: 'Switch it off with "tailscale set --exit-node=".',
    },
  );
}

/** What the peer lacks to be an exit node, if anything. */
export function missingForwarding({
  interface: name,
  peer,
  theirs,
  remoteInterface,
}: Tunnel): WirescaleError | undefined {
  const lacks = [!theirs.forwards && 'forward', !theirs.masquerades && 'masquerade'].filter(Boolean);
  if (lacks.length === 0) return undefined;
  const lines = lacks.map((verb) => `"iptables-${verb} = true"`).join(' and ');
  return new WirescaleError(
    'peer-does-not-forward',
    `${peer.name} does not ${lacks.join(' or ')} this tunnel's traffic.`,
    {
      hint:
        `On ${peer.name}, add ${lines} under [Wirescale] in its file for this host (usually ${peerFilePath(remoteInterface)}). ` +
        `Then run "wirescale down ${name} && wirescale upgrade ${peer.name}" here. If ${peer.name} does its own NAT, add --force.`,
    },
  );
}

/** Why the tunnel cannot be the exit node with these options, if there is a reason. */
export function ineligibility(
  tunnel: Tunnel,
  isWorking: boolean,
  { blocksAtBoot }: ExitOptions,
): WirescaleError | undefined {
  if (tunnel.kind === 'transparent') {
    return new WirescaleError(
      'usage',
      `${tunnel.interface} is a transparent tunnel, which follows Tailscale's choice of exit node.`,
      {
        hint: `Run "tailscale set --exit-node=${tunnel.peer.name}", and the tunnel carries that traffic.`,
      },
    );
  }
  if (!isWorking) {
    return new WirescaleError('peer-unreachable', `${tunnel.interface} is not carrying traffic just now.`, {
      hint: 'Try again once "wirescale status" shows it as up.',
    });
  }
  if (!blocksAtBoot || tunnel.persistent) return undefined;
  return new WirescaleError(
    'usage',
    `${tunnel.interface} would not return after a reboot, so the block would never lift.`,
    {
      hint: `First run "wirescale upgrade ${tunnel.peer.name} --persist".`,
    },
  );
}
