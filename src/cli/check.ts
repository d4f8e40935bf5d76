import { CONFIG_DIR } from '../common/paths.ts';
import { printable } from '../common/text.ts';
import { checkFile, installedFiles } from '../config/check.ts';
import { formatProblem } from '../config/problem.ts';
import { print, printJson } from './output.ts';
import { listPeers } from './without-daemon.ts';

export async function check(files: readonly string[], { json }: { json?: boolean }): Promise<void> {
  const paths = files.length > 0 ? files : await installedFiles();
  const listNodes = () => listPeers({ withSelf: true });
  const verdicts = await Promise.all(paths.map(async (path) => [path, await checkFile(path, listNodes)] as const));

  if (json) printJson(files.length === 1 ? verdicts[0]?.[1] : { files: Object.fromEntries(verdicts) });
  else if (paths.length === 0) print(`There are no files in ${CONFIG_DIR} to check.`);

  for (const [path, { problems }] of verdicts) {
    if (problems.some(({ severity }) => severity === 'error')) process.exitCode = 1;
    if (json) continue;
    if (problems.length === 0) print(`${printable(path)}: ok`);
    for (const problem of problems) {
      print(printable(formatProblem(path, { ...problem, message: `${problem.severity}: ${problem.message}` })));
    }
  }
}
