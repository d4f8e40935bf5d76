import { type Alarm, childController, createAlarm, now, onAbort, sleep } from '../common/async.ts';
import { Backoff } from '../common/backoff.ts';
import { CALLS, UNTIL_WOKEN_MS } from '../common/durations.ts';
import { type Log, orLog } from '../common/report.ts';
import { parseJson } from '../common/schemas.ts';
import type { Tasks } from '../common/tasks.ts';
import type { Pair } from '../tailnet/identity.ts';
import { findPeer, type NodeRef, type Tailnet } from '../tailnet/tailnet.ts';
import type { Connection } from './channel.ts';
import type { Dial } from './dial.ts';
import { type Notice, noticeSchema } from './notices.ts';
import type { Wire } from './wire.ts';

const CALL_ME = 'call-me';
const STILL_THERE = 'still-there';
const FELL_BACK = 'fell-back';
const MAX_CONNECTIONS_PER_PEER = 4;
const MAX_CALLBACKS_PER_PEER = 8;

/**
 * A connection to each peer that this host has a tunnel with, on the URL path `/line`. Where the ACLs let only
 * one side call, the other uses it to ask for a call. Its closing shows that the peer's daemon has gone.
 */
export interface ControlConnections {
  /** Keeps a connection to exactly these peers. */
  follow(peers: readonly { node: NodeRef; isInitiator: boolean }[]): void;
  accept(wire: Wire, pair: Pair): void;
  /** False if there is no connection to ask on. */
  askForCall(nodeId: string): boolean;
  /** Tests the peer's connection now, or dials it now if there is none. */
  refresh(nodeId: string): void;
  /** Tells a peer without the capability `watch` that this host's traffic is back on Tailscale, so that the peer's follows at once. */
  sayFellBack(nodeId: string): void;
  /** It is lost if there is no connection. */
  notify(nodeId: string, notice: Notice): void;
}

interface Listener {
  /** Serves the conversation that a peer has asked this host to call it for. */
  serveCallback(connection: Connection): Promise<void>;
  onFellBack(nodeId: string): void;
  onNotice(nodeId: string, notice: Notice): void;
  /** The peer has hung up, as it does when its daemon stops, or a new connection to it is in use. */
  onPresence(nodeId: string, isAway: boolean): void;
}

interface Contact {
  node: NodeRef;
  readonly wires: Set<Wire>;
  readonly alarm: Alarm;
  readonly ending: AbortController;
  callbacks: number;
}

export function createControlConnections(
  { tailnet, dial, tasks, log }: { tailnet: Tailnet; dial: Dial; tasks: Tasks; log: Log },
  listener: Listener,
): ControlConnections {
  const contacts = new Map<string, Contact>();

  function attach(contact: Contact, wire: Wire, pair: Pair): void {
    const [oldest] = contact.wires;
    if (contact.wires.size >= MAX_CONNECTIONS_PER_PEER) oldest?.close();
    contact.wires.add(wire);
    listener.onPresence(pair.peer.id, false);
    const release = onAbort(contact.ending.signal, () => wire.close());
    wire.listen(
      (text) => {
        if (text === CALL_ME) tasks.run(() => callBack(contact, pair));
        else if (text === FELL_BACK) listener.onFellBack(pair.peer.id);
        else if (text !== STILL_THERE) onNotice(pair, text);
      },
      () => {
        release();
        contact.wires.delete(wire);
        if (!contact.ending.signal.aborted) listener.onPresence(pair.peer.id, contact.wires.size === 0);
        contact.alarm.ring();
      },
    );
  }

  function onNotice({ peer }: Pair, text: string): void {
    const notice = parseJson(noticeSchema, text);
    if (notice) listener.onNotice(peer.id, notice);
    else log.debug(`${peer.name} sent a notice that this version does not know`);
  }

  async function callBack(contact: Contact, pair: Pair): Promise<void> {
    if (contact.callbacks >= MAX_CALLBACKS_PER_PEER) return;
    contact.callbacks++;
    const wire = await dial(pair, 'callback', contact.ending.signal).catch(orLog(log, `call ${pair.peer.name} back`));
    contact.callbacks--;
    if (wire) await listener.serveCallback({ wire, pair });
  }

  async function keepConnected(contact: Contact, isInitiator: boolean): Promise<void> {
    const { signal } = contact.ending;
    if (!isInitiator) await contact.alarm.sleep(CALLS.responderWaitsMs, signal);
    const retry = new Backoff(CALLS.controlRedial);
    async function connect(): Promise<void> {
      const pair = await findPeer(tailnet, contact.node);
      attach(contact, await dial(pair, 'line', signal), pair);
    }
    for (;;) {
      if (contact.wires.size === 0) await connect().catch(orLog(log, `connect to ${contact.node.name}`));
      // A peer that hangs up on every connection is not dialled at full speed.
      await sleep(CALLS.controlRedial.firstMs, signal);
      if (contact.wires.size > 0) retry.reset();
      await contact.alarm.sleep(contact.wires.size > 0 ? UNTIL_WOKEN_MS : retry.fail(now()), signal);
    }
  }

  function broadcast(nodeId: string, text: string): boolean {
    const wires = [...(contacts.get(nodeId)?.wires ?? [])];
    for (const wire of wires) wire.send(text);
    return wires.length > 0;
  }

  return {
    follow(peers) {
      const wanted = new Set(peers.map(({ node }) => node.id));
      for (const [id, contact] of contacts) {
        if (wanted.has(id)) continue;
        contacts.delete(id);
        contact.ending.abort();
      }
      for (const { node, isInitiator } of peers) {
        const known = contacts.get(node.id);
        if (known) known.node = node;
        if (known) continue;
        const ending = childController(tasks.signal);
        const contact: Contact = { node, wires: new Set(), alarm: createAlarm(), ending, callbacks: 0 };
        contacts.set(node.id, contact);
        tasks.run(() => keepConnected(contact, isInitiator), ending.signal);
      }
    },
    accept(wire, pair) {
      const contact = contacts.get(pair.peer.id);
      if (contact) attach(contact, wire, pair);
      else wire.close();
    },
    askForCall: (nodeId) => broadcast(nodeId, CALL_ME),
    sayFellBack: (nodeId) => void broadcast(nodeId, FELL_BACK),
    // Notices go on the newest connection alone, so that they arrive once and in order.
    notify: (nodeId, notice) => [...(contacts.get(nodeId)?.wires ?? [])].at(-1)?.send(JSON.stringify(notice)),
    refresh(nodeId) {
      if (!broadcast(nodeId, STILL_THERE)) contacts.get(nodeId)?.alarm.ring();
    },
  };
}
