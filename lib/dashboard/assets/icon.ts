export const ICON = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 24 24">
  <rect width="24" height="24" rx="6" fill="#3b54d6"/>
  <path d="M7 12l10-5M7 12l10 5" stroke="#fff" stroke-width="1.5"/>
  <g fill="#fff"><circle cx="7" cy="12" r="3"/><circle cx="17" cy="7" r="2.2"/><circle cx="17" cy="17" r="2.2"/></g>
</svg>`;
