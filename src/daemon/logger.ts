import { writeSync } from 'node:fs';
import { pino } from 'pino';
import type { Log, LogFields } from '../common/report.ts';
import { hideSecrets, printable } from '../common/text.ts';
import type { DaemonSettings } from '../config/daemon-file.ts';

const STDERR = 2;
const LINES_KEPT = 50;

/** Syslog's number for each level, which the journal takes from a `<N>` at the start of a line. */
const SYSLOG_PRIORITY = { debug: 7, info: 6, warn: 4, error: 3 } as const;
type Level = keyof typeof SYSLOG_PRIORITY;

/** No code logs such a field. This is for the day that some does. */
const SECRET_FIELDS = ['privateKey', 'presharedKey', 'secret', 'keys'].flatMap((name) => [name, `*.${name}`]);

interface Entry extends LogFields {
  readonly level: Level;
  readonly time: string;
  readonly msg: string;
}

type LogSettings = Pick<DaemonSettings, 'log-level' | 'log-format'>;

export interface Logger extends Log {
  configure(settings: LogSettings): void;
  /** The last lines that were logged, as text. Bug reports use them, since the host may have no journal. */
  recentLines(): readonly string[];
}

export function createLogger(toJournal: boolean, output = writeToStderr): Logger {
  const recent: Entry[] = [];
  let format: LogSettings['log-format'] = 'text';

  function write(json: string): void {
    const entry: Entry = JSON.parse(json);
    if (recent.push(entry) > LINES_KEPT) recent.shift();
    const priority = toJournal ? `<${SYSLOG_PRIORITY[entry.level]}>` : '';
    // The journal adds the time itself.
    output(priority + (format === 'json' ? json : `${asText(entry, !toJournal)}\n`));
  }
  const formatters = { level: (level: string) => ({ level }) };
  const root = pino(
    { base: null, timestamp: pino.stdTimeFunctions.isoTime, formatters, redact: SECRET_FIELDS },
    { write },
  );

  // pino's own children would write a field twice if a later one set it again.
  function logAbout(subject: LogFields): Log {
    const at =
      (level: Level): Log['info'] =>
      (message, fields) => {
        if (root.isLevelEnabled(level))
          root[level]({ ...subject, ...fields }, '%s', printable(hideSecrets(message), 2000));
      };
    const child = (fields: LogFields): Log => logAbout({ ...subject, ...fields });
    return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error'), child };
  }

  return {
    ...logAbout({}),
    configure(settings) {
      root.level = settings['log-level'];
      format = settings['log-format'];
    },
    recentLines: () => recent.map((entry) => asText(entry, true)),
  };
}

function asText({ level, time, request, msg }: Entry, withTime: boolean): string {
  return `${withTime ? `${time} ${level.padEnd(5)} ` : ''}${request ? `${request} - ` : ''}${msg}`;
}

function writeToStderr(line: string): void {
  try {
    writeSync(STDERR, line);
  } catch {
    // A closed terminal or a full disk must not stop the daemon.
  }
}
