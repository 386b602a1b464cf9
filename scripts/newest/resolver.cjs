// Jest's resolver under NEWEST=1.
const { join } = require('node:path');

const NEWEST = /^@(mikro-orm|prisma)\//;

module.exports = (name, options) => {
  // One copy of pg, since Prisma's adapter tells a pool by its class.
  const basedir = NEWEST.test(name) ? __dirname : name === 'pg' ? join(__dirname, '../..') : options.basedir;
  return options.defaultResolver(name, { ...options, basedir });
};
