/** What asking a peer has shown. */
export interface Answer {
  /** `offline` is the control server's word, and `unreachable` means that a ping got no answer. */
  readonly tailscale: 'direct' | 'relayed' | 'unreachable' | 'offline';
  /** `absent`: its port refused the call. `blocked`: Tailscale reaches the peer, but that port does not answer. */
  readonly daemon: 'running' | 'absent' | 'blocked' | 'unknown';
  readonly version: string | null;
  /** Whether it would grant this host a tunnel, and its words if not. Null unless its daemon has answered. */
  readonly accepts: boolean | null;
  readonly refusal: string | null;
  /** One of the two hosts has only wireguard-go. */
  readonly isUserspace?: boolean;
}

export interface Outlook {
  /** Whether a tunnel is likely to help, or would be if the peer could have one. */
  readonly helps: 'yes' | 'a-little' | 'no' | 'unknown';
  readonly explanation: string;
}

/** `against` is why a tunnel that has been tried does not have the traffic. */
export function outlookFor(answer: Answer, against: string | undefined): Outlook {
  const { helps, explanation } = against ? ({ helps: 'no', explanation: against } as const) : expectedGain(answer);
  const obstacle = {
    absent: 'it has no wirescale daemon',
    blocked: 'its TCP port 642 does not answer; "wirescale doctor" with its name says more',
    running: answer.refusal,
    unknown: null,
  }[answer.daemon];
  return { helps, explanation: obstacle ?? explanation };
}

function expectedGain({ tailscale, isUserspace }: Answer): Outlook {
  if (tailscale === 'relayed') return { helps: 'yes', explanation: 'Tailscale relays it, and a tunnel may go direct' };
  if (tailscale !== 'direct') return { helps: 'unknown', explanation: `it is ${tailscale}` };
  return isUserspace
    ? {
        helps: 'no',
        explanation: "one host has no kernel WireGuard, and wireguard-go is slower than Tailscale's direct path",
      }
    : { helps: 'a-little', explanation: 'Tailscale is direct, so expect less delay and CPU, but no higher rate' };
}
