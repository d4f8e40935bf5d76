import { createHash } from 'node:crypto';
import { readdir, unlink } from 'node:fs/promises';
import script from '../../systemd/autoremove.sh?text';
import { createLocks } from '../common/async.ts';
import { ignoring, messageOf } from '../common/errors.ts';
import { exists, readOrEmpty, replaceFile } from '../common/files.ts';
import { RUN_DIR } from '../common/paths.ts';
import { type Log, orLog } from '../common/report.ts';
import { ownCommand } from './own-command.ts';
import { hasSystemd, startUnit, systemctl } from './systemd.ts';
import { TAILSCALED_UNITS } from './tailscaled.ts';

const SCRIPT = `${RUN_DIR}/autoremove.sh`;
const TOKENS_DIR = `${RUN_DIR}/units`;

export interface UnitSubject {
  readonly interface: string;
  readonly peer: { readonly name: string };
}

/** One transient systemd unit for each tunnel. A failure here is logged, and costs the tunnel nothing. */
export interface Units {
  /** Begins to start and stop units, so that exactly these tunnels have one. */
  follow(tunnels: readonly UnitSubject[]): void;
  settled(device: string): Promise<void>;
}

export async function openUnits(log: Log): Promise<Units> {
  if (!(await hasSystemd())) return { follow: () => undefined, settled: async () => undefined };
  await replaceFile(SCRIPT, script).catch(orLog(log, `write ${SCRIPT}`, 'warn'));
  const locks = createLocks();
  const inherited = (await readdir(TOKENS_DIR).catch(ignoring('ENOENT'))) ?? [];
  const served = new Map<string, UnitSubject | undefined>(inherited.map((device) => [device, undefined]));

  function enqueue(device: string, task: () => Promise<void>): void {
    locks.hold(device, task).catch((error: unknown) => log.warn(`${unitName(device)}: ${messageOf(error)}`));
  }

  return {
    follow(tunnels) {
      const wanted = new Set(tunnels.map((tunnel) => tunnel.interface));
      for (const device of [...served.keys()].filter((name) => !wanted.has(name))) {
        served.delete(device);
        enqueue(device, () => stop(device));
      }
      for (const tunnel of tunnels.filter((each) => served.get(each.interface) !== each)) {
        served.set(tunnel.interface, tunnel);
        enqueue(tunnel.interface, () => start(tunnel, log));
      }
    },
    settled: (device) => locks.hold(device, async () => undefined),
  };
}

async function start({ interface: device, peer }: UnitSubject, log: Log): Promise<void> {
  const token = `${TOKENS_DIR}/${device}`;
  const unit = unitName(device);
  const isLoaded = await exists(`/run/systemd/transient/${unit}`);
  const content = `${unit} ${createHash('sha256').update(script).digest('hex')}\n`;
  if (isLoaded && (await readOrEmpty(token)) === content) return;
  if (isLoaded) {
    // The unit is an earlier tunnel's, or runs another version's script. Without its token, it leaves the tunnel alone.
    await unlink(token).catch(ignoring('ENOENT'));
    await systemctl('stop', unit).catch(orLog(log, `stop the old ${unit}`));
  }
  await replaceFile(token, content);
  const properties = [
    // At shutdown, the tunnel goes while the daemon and the network are still there to tell the peer.
    `After=wirescaled.service ${TAILSCALED_UNITS.join(' ')} network.target`,
    'KillMode=mixed',
    'SyslogIdentifier=wirescale',
    // Switching targets stops every unit that the new target does not name.
    'IgnoreOnIsolate=yes',
  ];
  const description = `wirescale tunnel ${device} to ${peer.name}`;
  // By way of env, for the reason that wirescaled.service gives.
  await startUnit({ name: unit, description }, properties, ['/usr/bin/env', 'sh', SCRIPT, device, ...ownCommand()]);
}

async function stop(device: string): Promise<void> {
  // Without a token, the unit is stopping already, and waits for us.
  const hadToken = await unlink(`${TOKENS_DIR}/${device}`).then(() => true, ignoring('ENOENT'));
  if (hadToken && (await exists(`/run/systemd/transient/${unitName(device)}`))) {
    await systemctl('stop', unitName(device));
  }
}

function unitName(device: string): string {
  return `autoremove-${device.replace(/[=+]/g, (sign) => `\\x${sign.charCodeAt(0).toString(16)}`)}.service`;
}
