import type { DatabaseLibrary } from './database-library.js';
import { drizzle } from './drizzle.js';
import { knex } from './knex.js';
import { kysely } from './kysely.js';
import { mikroOrm } from './mikro-orm.js';
import { mysql2 } from './mysql2.js';
import { pg } from './pg.js';
import { postgresJs } from './postgres-js.js';
import { prismaOrm } from './prisma-orm.js';
import { prisma } from './prisma.js';
import { sequelize } from './sequelize.js';
import { typeOrm } from './typeorm.js';

/** In the order in which they are asked. */
export const LIBRARIES: readonly DatabaseLibrary[] = [
  mysql2,
  drizzle,
  typeOrm,
  pg,
  postgresJs,
  prisma,
  prismaOrm,
  knex,
  kysely,
  mikroOrm,
  sequelize,
];
