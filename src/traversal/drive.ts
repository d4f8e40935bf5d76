import { now } from '../common/async.ts';
import type { Prober, Proof } from './prober.ts';
import type { UdpSocket } from './udp.ts';

export interface Probing {
  start(): void;
  choiceWithin(ms: number): Promise<Proof | undefined>;
  stop(): void;
}

/** Gives the prober its socket and its clock. */
export function drive(prober: Prober, socket: UdpSocket): Probing {
  let nextStep: NodeJS.Timeout | undefined;
  let giveUp: NodeJS.Timeout | undefined;
  let settle: (proof: Proof | undefined) => void;
  const choice = new Promise<Proof | undefined>((resolve) => {
    settle = resolve;
  });

  function step(): void {
    const time = now();
    clearTimeout(nextStep);
    void socket.send(prober.due(time));
    if (prober.choice(time)) settle(prober.choice(time));
    const wait = prober.nextEvent(time) - time;
    if (Number.isFinite(wait)) nextStep = setTimeout(step, Math.ceil(wait));
  }

  socket.listen((packet, from) => {
    void socket.send(prober.receive(packet, from, now()));
    step();
  });
  return {
    start() {
      prober.start(now());
      step();
    },
    choiceWithin(ms) {
      giveUp = setTimeout(() => settle(prober.choice(Number.POSITIVE_INFINITY)), ms);
      return choice;
    },
    stop() {
      socket.listen(() => undefined);
      clearTimeout(nextStep);
      clearTimeout(giveUp);
    },
  };
}
