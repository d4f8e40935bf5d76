import { randomBytes } from 'node:crypto';
import type { Endpoint } from '../common/address.ts';
import { abortable } from '../common/async.ts';
import { STUN } from '../common/durations.ts';
import { bindingRequest, parseBindingResponse, TRANSACTION_BYTES } from './stun.ts';
import type { UdpSocket } from './udp.ts';

/** Asks STUN servers how they see the socket. Gives up to two answers, from different servers. */
export async function discoverByStun(
  socket: UdpSocket,
  servers: readonly Endpoint[],
  signal?: AbortSignal,
): Promise<Endpoint[]> {
  const unanswered = new Set(servers.map((to) => ({ to, transaction: randomBytes(TRANSACTION_BYTES) })));
  const answers: Endpoint[] = [];
  if (unanswered.size === 0) return answers;

  const ask = (): void =>
    void socket.send([...unanswered].map(({ to, transaction }) => ({ to, data: bindingRequest(transaction) })));
  const timers = STUN.sendAtMs.map((delay) => setTimeout(ask, delay));
  const finished = new Promise<void>((finish) => {
    timers.push(setTimeout(finish, STUN.giveUpMs));
    socket.listen((data) => {
      const response = parseBindingResponse(data);
      const query = response && [...unanswered].find(({ transaction }) => transaction.equals(response.transaction));
      if (!response || !query) return;
      unanswered.delete(query);
      answers.push(response.mapped);
      if (answers.length === 2 || unanswered.size === 0) finish();
      else timers.push(setTimeout(finish, STUN.secondAnswerMs));
    });
  });
  await abortable(finished, signal).finally(() => {
    socket.listen(() => undefined);
    timers.forEach(clearTimeout);
  });
  return answers.slice(0, 2);
}
