package pm_test

import (
	"context"
	"errors"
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
	garbage, err := pool.Collect(ctx, pm.WithGrace(time.Minute))
	if err := errors.Join(err, pool.Close()); err != nil {
		log.Fatal(err)
	}
	fmt.Println("freed", garbage.Objects, "objects")
}
