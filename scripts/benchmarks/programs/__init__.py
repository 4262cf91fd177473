"""Programs from practice, each written once for torch and for CasADi."""
