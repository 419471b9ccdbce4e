package pm_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"example.com/rpcool/pm"
)

// This needs a daemon: run `rpcool daemon` first.
func ExamplePool_Collect() {
	ctx := context.Background()
	pool, err := pm.Open(ctx, "bank", pm.Create())
	if err != nil {
		log.Fatal(err)
	}
	defer pool.Close()

	garbage, err := pool.Collect(ctx, pm.WithGrace(time.Minute))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("freed", garbage.Objects, "objects")
}
