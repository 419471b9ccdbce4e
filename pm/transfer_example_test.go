package pm_test

import (
	"context"
	"log"
	"os"

	"example.com/rpcool/pm"
)

// Back up a pool that is in use, and open the backup beside it.
func ExampleExport() {
	ctx := context.Background()
	pool, err := pm.Open(ctx, "bank", pm.ReadOnly())
	if err != nil {
		log.Fatal(err)
	}
	file, err := os.Create("bank.export")
	if err != nil {
		log.Fatal(err)
	}
	if err := pm.Export(ctx, file, pool); err != nil {
		log.Fatal(err)
	}

	if _, err := file.Seek(0, 0); err != nil {
		log.Fatal(err)
	}
	if err := pm.Import(ctx, file, "bank/yesterday"); err != nil {
		log.Fatal(err)
	}
}
