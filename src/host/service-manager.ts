import { closeSync, writeSync } from 'node:fs';
import { HOST } from '../common/durations.ts';
import { errnoOf, messageOf } from '../common/errors.ts';
import type { Log } from '../common/report.ts';
import { openDatagramSocket } from './raw-sockets.ts';

const FIRST_PASSED_FD = 3;
const AF_UNIX = 1;

/** What systemd offers a service that it started. All of it is harmless in a process that systemd did not start. */
export function createServiceManager(env: NodeJS.ProcessEnv, log: Log) {
  const { NOTIFY_SOCKET, WATCHDOG_USEC, LISTEN_PID, LISTEN_FDS } = env;

  function notify(state: string): void {
    try {
      if (NOTIFY_SOCKET) sendDatagram(NOTIFY_SOCKET, state);
    } catch (error) {
      if (errnoOf(error) === 'EAGAIN') setTimeout(notify, HOST.renotifyMs, state).unref();
      else log.warn(`Could not tell systemd ${state}: ${messageOf(error)}`);
    }
  }

  return {
    /** The listening socket of wirescaled.socket. */
    socketFd: Number(LISTEN_PID) === process.pid && Number(LISTEN_FDS) >= 1 ? FIRST_PASSED_FD : undefined,
    /** Reports readiness, and from then on that the event loop still runs. */
    ready(): void {
      notify('READY=1');
      const watchdogMs = Number(WATCHDOG_USEC) / 1000;
      if (watchdogMs > 0) setInterval(notify, watchdogMs / 3, 'WATCHDOG=1').unref();
    },
  };
}

function sendDatagram(path: string, text: string): void {
  // struct sockaddr_un. An "@" stands for the zero byte that begins an abstract name.
  const address = Buffer.concat([Buffer.of(AF_UNIX, 0), Buffer.from(path.replace(/^@/, '\0'))]);
  const fd = openDatagramSocket(0, 'connect', address);
  try {
    writeSync(fd, text);
  } finally {
    closeSync(fd);
  }
}
