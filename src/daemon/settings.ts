import { coalesce } from '../common/async.ts';
import { DAEMON_INI } from '../common/paths.ts';
import type { Reporter } from '../common/report.ts';
import { type DaemonSettings, loadDaemonSettings, parseEnvironment, variableFor } from '../config/daemon-file.ts';

const FIXED_AT_START: readonly (keyof DaemonSettings)[] = [
  'tailscale-socket',
  'ports',
  'hard-nat',
  'port-mapping',
  'takeover',
  'legacy',
  'metrics-port',
  'metrics-address',
];

export interface LiveSettings {
  current(): DaemonSettings;
  /** If the file is wrong, throws and keeps the settings as they were. */
  reload(report: Reporter): Promise<void>;
}

export function keepSettings(
  initial: DaemonSettings,
  commandLine: Partial<DaemonSettings>,
  onReload?: (settings: DaemonSettings) => void,
): LiveSettings {
  let settings = initial;
  // Of two reads at once, the older could end last, and undo an edit.
  const readAgain = coalesce(async () => {
    settings = await loadDaemonSettings(commandLine);
    onReload?.(settings);
  });
  return {
    current: () => settings,
    async reload(report) {
      await readAgain();
      if (parseEnvironment(process.env).accept)
        report.warn(
          `The daemon's environment has ${variableFor('accept')}, so "accept" in ${DAEMON_INI} does not count.`,
        );
      const stuck = FIXED_AT_START.filter((key) => String(settings[key]) !== String(initial[key]));
      if (stuck.length > 0)
        report.warn(`Changing ${stuck.join(', ')} in ${DAEMON_INI} takes a restart: "systemctl restart wirescaled".`);
    },
  };
}
