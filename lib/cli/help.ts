export const HELP = `Looks at and mends the store of durable events. It needs no running app.

Usage: npx nestjs-context-events <command> [options]

Commands that read:
  status                    Count the deliveries of each listener and queue
      --queue <name>          Only those of one queue
  errors [filter]           Group retrying and failed deliveries by error
  list [filter]             List deliveries, oldest first and with no payloads
      --limit <n>             How many (20)
      --after <id>            The next page
  show <id>                 Show one delivery, with its payload, errors,
                            progress and result
  failed                    Show the deliveries that are out of retries
      --listener <id>         Only those of one listener
      --limit <n>, --after <id>
  history                   List the finished deliveries that keepSeconds keeps,
                            newest first
      --listener <id>, --event <name>, --key <key>, --limit <n>, --after <id>
  groups <listener>         List its largest groups
      --limit <n>
  schedules                 List schedules, those that tick next first
      --listener <id>, --key <key>, --limit <n>

Commands that change:
  run-now <id>... | filter  Make delayed and retrying deliveries due, and give
                            failed ones another attempt
  cancel <id>... | filter   Delete deliveries that are not active, after asking
  abort <id>                Delete one delivery, also an active one, after asking
  pause <listener>          Stop a listener on all instances
  resume <listener>         Let it go on
      --queue <name>          With both: all its listeners, in place of one
  retire <listener>         For one that is gone from the code: store no more
                            events for it, and delete its own, after asking
  resubmit <id>...          Give failed deliveries one more attempt
      --listener <id>         All those of one listener, in place of ids
  discard <id>...           Delete failed deliveries, after asking
      --listener <id>         All those of one listener, in place of ids
      --pending               With --listener: its waiting ones too, and end its
                              subscription unless a running instance has it
  empty                     Delete all that the store holds, after asking.
                            For a restored copy, before its first start
  migrate                   Install or upgrade the schema
      --print                 Only print the SQL; with no store, that of a new one

A filter is any of:
  --listener <id>
  --event <name>            The stored name of the event
  --key <key>               What the listener's key or debounce.key gave
  --state <state>           waiting, delayed, blocked, active, retrying or failed
  --error <fingerprint>     A group that "errors" shows
  --older-than <age>        Seconds since the publish, or as in 10m, 2h or 7d

Options:
  --database-url <url>      The PostgreSQL or MySQL database (DATABASE_URL)
  --data-dir <folder>       The embedded store, such as .nestjs-events,
                            while its app is stopped
  --schema <name>           The schema (nestjs_events)
  --json                    Print JSON
  --yes                     Do not ask before deleting
  -h, --help                Show this

Exit codes: 0 done, 1 failed or declined, 2 wrong usage.`;
