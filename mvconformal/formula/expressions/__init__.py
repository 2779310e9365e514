"""Values computed from columns: writing their code, checking it and running it."""
