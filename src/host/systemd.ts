import { messageOf } from '../common/errors.ts';
import { exists } from '../common/files.ts';
import type { Log } from '../common/report.ts';
import { run } from './programs.ts';

const FIRST_PASSED_FD = 3;
/** systemd gives a service 90 s to start or stop. */
export const JOB_TIMEOUT_SECONDS = 120;

/** What systemd offers a service that it started. All of it is harmless when nothing did. */
export interface ServiceManager {
  /** The listening socket of wirescaled.socket. */
  readonly socketFd: number | undefined;
  /** Reports readiness, and from then on that the event loop still turns. */
  ready(): Promise<void>;
}

export function createServiceManager(env: NodeJS.ProcessEnv, log: Log): ServiceManager {
  const { NOTIFY_SOCKET, WATCHDOG_USEC, LISTEN_PID, LISTEN_FDS } = env;

  async function notify(state: string): Promise<void> {
    if (!NOTIFY_SOCKET) return;
    // Node cannot send a datagram to a UNIX socket.
    await run('systemd-notify', [state], { env: { NOTIFY_SOCKET } }).catch((error: unknown) =>
      log.warn(`Could not tell systemd ${state}: ${messageOf(error)}`),
    );
  }

  return {
    socketFd: Number(LISTEN_PID) === process.pid && Number(LISTEN_FDS) >= 1 ? FIRST_PASSED_FD : undefined,
    async ready() {
      await notify('READY=1');
      const watchdogMs = Number(WATCHDOG_USEC) / 1000;
      if (watchdogMs > 0) setInterval(() => void notify('WATCHDOG=1'), watchdogMs / 3).unref();
    },
  };
}

export function hasSystemd(): Promise<boolean> {
  return exists('/run/systemd/system');
}

export function systemctl(...args: readonly string[]): Promise<string> {
  return run('systemctl', args, { timeoutMs: JOB_TIMEOUT_SECONDS * 1000 });
}

/** Starts a transient unit, which systemd forgets when it ends. */
export async function startUnit(
  { name, description }: { name: string; description: string },
  properties: readonly string[],
  command: readonly string[],
): Promise<void> {
  const options = [
    '--quiet',
    '--collect',
    `--unit=${name}`,
    `--description=${description}`,
    ...properties.map((each) => `--property=${each}`),
  ];
  await run('systemd-run', [...options, ...command], { timeoutMs: JOB_TIMEOUT_SECONDS * 1000 });
}
