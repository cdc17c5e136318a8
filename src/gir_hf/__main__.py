from gir_hf.cli import main

raise SystemExit(main())
