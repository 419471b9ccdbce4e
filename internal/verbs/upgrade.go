//go:build verbs

package verbs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"example.com/rpcool/internal/errs"
)

const proofTimeout = 2 * time.Second

var longAgo = time.Unix(1, 0)

// Upgrade moves an authenticated connection to RDMA. Both ends call it at the same
// place in the stream, and one of them is the server.
//
// On success the Conn owns conn. An error of kind errs.Unsupported is had by both ends,
// and leaves conn as it was. After any other error, the caller closes conn.
func Upgrade(ctx context.Context, conn net.Conn, server bool) (*Conn, error) {
	c := new(Conn)
	c.changed.L = &c.mu
	keep := context.AfterFunc(ctx, func() {
		_ = conn.SetDeadline(longAgo) // it fails only if conn is closed
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.running {
			c.fail(errs.Closed)
		}
	})
	err := c.handshake(conn, server)
	if !keep() {
		err = fmt.Errorf("RDMA handshake: %w", ctx.Err())
	}
	if err != nil {
		_ = c.Close() // it has no tether, and so nothing to deliver
		return nil, err
	}
	_ = conn.SetDeadline(time.Time{}) // watch finds out if conn is closed
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tether, c.checker = conn, time.AfterFunc(checkInterval, c.check)
	if c.err != nil {
		_ = conn.SetReadDeadline(longAgo) // likewise
	}
	c.users.Go(c.watch)
	return c, nil
}

func (c *Conn) handshake(conn net.Conn, server bool) error {
	var local netip.Addr
	if a, ok := conn.LocalAddr().(*net.TCPAddr); ok {
		local = a.AddrPort().Addr()
	}
	opened := c.pair.open(local)
	c.pair.own.Verdict = yes
	if opened != nil {
		c.pair.own = hello{Verdict: no}
	}
	b := c.pair.own.encode()
	err := exchange(conn, server, b)
	if err != nil {
		return err
	}
	c.pair.peer, err = parseHello(b)
	if err := outcome(opened, err); err != nil {
		return err
	}
	if err := agree(conn, server, c.pair.connect()); err != nil {
		return err
	}
	return agree(conn, server, c.prove())
}

// prove starts the stream, and passes each end's nonce through it.
func (c *Conn) prove() error {
	c.mu.Lock()
	c.running = true
	c.users.Go(c.pump)
	c.mu.Unlock()
	timer := time.AfterFunc(proofTimeout, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.fail(fmt.Errorf("nothing arrived in %v", proofTimeout))
	})
	proof := func(h hello) []byte { return bytes.Repeat(h.Nonce[:], proofBytes/len(h.Nonce)) }
	_, err := c.Write(proof(c.pair.own))
	got := make([]byte, proofBytes)
	if err == nil {
		_, err = io.ReadFull(c, got)
	}
	if inTime := timer.Stop(); err == nil && (!inTime || !bytes.Equal(got, proof(c.pair.peer))) {
		err = errors.New("the answer was late or wrong")
	}
	if err != nil {
		return fmt.Errorf("a trial transfer by RDMA: %w", err)
	}
	return nil
}
