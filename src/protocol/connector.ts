import { abortable, childController, within } from '../common/async.ts';
import { CALLS } from '../common/durations.ts';
import { toWirescaleError } from '../common/errors.ts';
import { type Log, orLog } from '../common/report.ts';
import type { Pair } from '../tailnet/identity.ts';
import { findPeer, type NodeRef, type Tailnet } from '../tailnet/tailnet.ts';
import type { Connection } from './channel.ts';
import type { ControlConnections } from './control-connections.ts';
import { type Dial, unreachable } from './dial.ts';
import type { Wire } from './wire.ts';

/** Gets a connection to the peer of a tunnel as soon as there can be one, whichever side may call. */
export interface Connector {
  connect(node: NodeRef, signal: AbortSignal, timeoutMs?: number): Promise<Connection>;
  /** Takes a call that we asked for. */
  calledBack(wire: Wire, pair: Pair): void;
}

export function createConnector(
  { tailnet, dial, log }: { tailnet: Tailnet; dial: Dial; log: Log },
  controlConnections: ControlConnections,
): Connector {
  const waiting = new Set<{ nodeId: string; take: (wire: Wire) => void }>();

  async function race(pair: Pair, timeoutMs: number, signal: AbortSignal): Promise<Wire> {
    const nodeId = pair.peer.id;
    const over = childController(signal);
    const timers: NodeJS.Timeout[] = [];
    const waiter = { nodeId, take: (_wire: Wire): void => undefined };
    const connected = new Promise<Wire>((resolve, reject) => {
      waiter.take = (wire) => {
        if (waiting.delete(waiter)) resolve(wire);
        else wire.close();
      };
      // A refusal may come from a firewall. If a control connection is open, the daemon is there all the same.
      const onFailure = (error: unknown): void => {
        const isRefusal = ['peer-has-no-daemon', 'protocol-error'].includes(toWirescaleError(error).code);
        if (isRefusal && !over.signal.aborted && !controlConnections.askForCall(nodeId)) reject(error);
        else if (!over.signal.aborted) orLog(log, `call ${pair.peer.name}`)(error);
      };
      const call = (): void => void dial(pair, 'talk', over.signal).then(waiter.take, onFailure);
      waiting.add(waiter);
      call();
      timers.push(
        setInterval(call, CALLS.redialMs),
        setTimeout(() => controlConnections.askForCall(nodeId), CALLS.askForCallbackAfterMs),
      );
    });
    try {
      const wire = await abortable(within(timeoutMs, connected), signal);
      if (!wire) throw unreachable(pair);
      return wire;
    } finally {
      waiting.delete(waiter);
      timers.forEach(clearTimeout);
      over.abort();
    }
  }

  return {
    async connect(node, signal, timeoutMs = CALLS.connectMs) {
      const pair = await findPeer(tailnet, node);
      controlConnections.refresh(node.id);
      return { pair, wire: await race(pair, timeoutMs, signal) };
    },
    calledBack(wire, { peer }) {
      const waiter = [...waiting].find(({ nodeId }) => nodeId === peer.id);
      if (waiter) waiter.take(wire);
      else wire.close();
    },
  };
}
