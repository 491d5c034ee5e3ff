"""Every option, declared once for flags, study files and keywords."""
