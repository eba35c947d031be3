import sys

from jtdnet.cli import main

sys.exit(main())
