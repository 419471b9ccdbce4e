package daemon

import (
	"crypto/tls"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
)

func TestNothingThatEtcdsClientWouldIgnoreIsTaken(t *testing.T) {
	for _, e := range []Etcd{
		{Endpoints: []string{"http://a:1"}, TLS: new(tls.Config)},
		{Endpoints: []string{"HTTP://a:1"}, TLS: new(tls.Config)},
		{Endpoints: []string{"a:1", "https://b:1"}},
		{Endpoints: []string{"https://a:1", "http://b:1"}},
		{Endpoints: []string{"a:1"}, User: "user"},
	} {
		require.ErrorIs(t, e.check(), errs.Unsupported, e.Endpoints)
	}
	for _, e := range []Etcd{
		{Endpoints: []string{"a:1", "https://b:1", "unix:///c"}, TLS: new(tls.Config)},
		{Endpoints: []string{"https://a:1", "https://b:1"}},
		{Endpoints: []string{"http://a:1", "b:1"}, User: "user", Password: "word"},
	} {
		require.NoError(t, e.check(), e.Endpoints)
	}
}
