import { type ErrorCode, isErrorCode, WirescaleError } from '../common/errors.ts';
import { printable } from '../common/text.ts';
import type { Pair } from '../tailnet/identity.ts';
import type { MessageOf } from './messages.ts';

/** What the peer is told of a failure here: what it can act on, and none of our paths, routes or hook output. */
export function errorForPeer(error: WirescaleError, { self, peer }: Pair): MessageOf<'error'> {
  if (error.shareable) return { type: 'error', code: error.code, message: error.message, hint: error.hint };
  const seeLog = `The log on ${self.name} has the details: "journalctl -u wirescaled".`;
  const wordings: Partial<Record<ErrorCode, [string, string?]>> = {
    'bad-config': [`Its file for ${peer.name} has an error.`, `Run "wirescale check" on ${self.name}.`],
    'dns-unavailable': [
      'Its peer file sets DNS, but it has nothing to set it with.',
      `On ${self.name}, start systemd-resolved, install openresolv or remove the DNS line.`,
    ],
    'hook-failed': ['One of its hooks failed or hung.'],
    'identity-changed': [
      `It knew another node by the name ${peer.name}.`,
      `If that node was replaced on purpose, run "sudo wirescale forget ${peer.name}" on ${self.name}.`,
    ],
    interrupted: ['The request was interrupted there.', 'Try again.'],
    'no-uplink': ['No link that it lets tunnels use has a route.', `Check "uplinks" in daemon.ini on ${self.name}.`],
    'no-wireguard': ['It has no WireGuard.', `Install the kernel module or wireguard-go on ${self.name}.`],
    'port-in-use': ['Its ListenPort is in use.'],
    'route-taken': ['A route that its end of the tunnel needs is taken.'],
  };
  const [message, hint = seeLog] = wordings[error.code] ?? ['It could not do its part.'];
  return { type: 'error', code: error.code, message, hint };
}

export function errorFromPeer({ code, message, hint }: MessageOf<'error'>, { peer }: Pair): WirescaleError {
  // A Ctrl-C on the peer must not give a command here the exit code of an interruption.
  const known = isErrorCode(code) && code !== 'interrupted' ? code : 'peer-failed';
  return new WirescaleError(known, `${peer.name} says: ${printable(message, 400)}`, { hint: printable(hint, 400) });
}

/** An error that the peer may read too. Its wording names hosts rather than saying "here", and holds nothing private. */
export function shareableError(code: ErrorCode, message: string, hint: string): WirescaleError {
  return new WirescaleError(code, message, { hint, shareable: true });
}
