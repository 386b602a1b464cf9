// Makes docs/api.md from the doc comments of the exports. With --check, it fails if the page is out of date.
import { readFileSync, writeFileSync } from 'node:fs';
import { format, resolveConfig } from 'prettier';
import ts from 'typescript';

const PAGE = 'docs/api.md';
const { name: packageName, exports } = JSON.parse(readFileSync('package.json', 'utf8'));
const entries = Object.keys(exports)
  .filter((entry) => !entry.endsWith('.json'))
  .map((entry) => entry.slice(1));
const program = ts.createProgram(
  entries.map((entry) => `lib${entry}/index.ts`),
  { module: ts.ModuleKind.NodeNext, noLib: true, types: [] },
);
const checker = program.getTypeChecker();
const oneLine = (text) =>
  text
    .replace(/\s+/g, ' ')
    .replace(/([(<]) | (?=[)>])/g, '$1')
    .replace(/,([)>])/g, '$1')
    .trim();

function commentOf(node) {
  return ts.getTextOfJSDocComment(ts.getJSDocCommentsAndTags(node).findLast(ts.isJSDoc)?.comment) ?? '';
}

/** The declaration without its body, its default values and the words that tell a caller nothing. */
function signatureOf(node) {
  const end = node.body ?? node.initializer;
  const text = end ? node.getText().slice(0, end.getStart() - node.getStart()) : node.getText();
  return oneLine(text)
    .replace(/\b(export|abstract|readonly|async|override|const) (?=[\w[])|this: void,? ?/g, (word) =>
      word === 'readonly ' && /: readonly/.test(text) ? word : '',
    )
    .replace(/^readonly |[;=]$/g, '')
    .replace(/\b_(?=[a-z])/g, '');
}

function membersOf(declaration) {
  const isPublic = (member) =>
    !(ts.getCombinedModifierFlags(member) & ts.ModifierFlags.NonPublicAccessibilityModifier);
  const members = (declaration.members ?? []).flatMap((member) =>
    ts.isConstructorDeclaration(member)
      ? member.parameters.filter((each) => ts.isParameterPropertyDeclaration(each, member))
      : member,
  );
  const named = members.filter((member) => member.name && ts.isIdentifier(member.name) && isPublic(member));
  // A class that only implements its base class has nothing to add.
  return ts.isClassDeclaration(declaration) && !named.some(commentOf) ? [] : named;
}

function describe(symbol) {
  const declarations = symbol.declarations.filter((each) => commentOf(each));
  const lines = [`### \`${symbol.name}\``];
  for (const declaration of declarations) {
    if (ts.isFunctionDeclaration(declaration))
      lines.push(`\`${signatureOf(declaration).replace(/^function /, '')}\``);
    const bases = declaration.heritageClauses?.flatMap(({ types }) =>
      types.map(({ expression }) => expression.getText()),
    );
    const publicBase = bases?.find((base) => publicNames.has(base));
    lines.push(
      oneLine(commentOf(declaration)) +
        (publicBase ? ` Extends [\`${publicBase}\`](#${publicBase.toLowerCase()}).` : ''),
    );
    if (ts.isTypeAliasDeclaration(declaration) && declaration.type.getText().length < 120) {
      lines.push(`\`${oneLine(declaration.type.getText())}\``);
    }
    const members = membersOf(declaration).map(
      (member) =>
        `- \`${signatureOf(member).trim()}\`${commentOf(member) && `: ${oneLine(commentOf(member))}`}`,
    );
    if (members.length > 0) lines.push(members.join('\n'));
  }
  return lines.join('\n\n');
}

const exported = entries.map((entry) => {
  const file = checker.getSymbolAtLocation(program.getSourceFile(`lib${entry}/index.ts`));
  return checker
    .getExportsOfModule(file)
    .map((symbol) => checker.getAliasedSymbol(symbol))
    .sort((a, b) => (a.name < b.name ? -1 : 1));
});
const publicNames = new Set(exported.flat().map(({ name }) => name));
const sections = entries.flatMap((entry, index) => {
  const earlier = exported.slice(0, index).flat();
  return [
    `## \`${packageName}${entry}\``,
    ...exported[index].filter((symbol) => !earlier.includes(symbol)).map(describe),
  ];
});
const intro =
  '# API reference\n\nMade from the doc comments by `npm run docs`. Your editor shows the same text, with examples.';
const page = await format([intro, ...sections].join('\n\n'), {
  ...(await resolveConfig(PAGE)),
  filepath: PAGE,
});

if (!process.argv.includes('--check')) writeFileSync(PAGE, page);
else if (readFileSync(PAGE, 'utf8') !== page) throw new Error(`${PAGE} is out of date. Run: npm run docs`);
