// The unit project, narrowed to the tests of the group that scripts/mutate is working on.
import projects from '../../vitest.config.ts';
import { GROUPS } from './stryker.config.js';

const unit = projects.test.projects.find(({ test }) => test.name === 'unit');

// Stryker runs the tests in threads, which take no flags for V8.
export default { test: { ...unit.test, execArgv: [], include: GROUPS[process.env.GROUP].tests } };
