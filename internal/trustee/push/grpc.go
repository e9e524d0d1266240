package push

import (
	"context"
	"fmt"
	"net/url"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/trustee/rvpspb"
	"github.com/rvctl/rvctl/internal/web"
)

type grpcTarget struct {
	*grpc.ClientConn
	client  rvpspb.ReferenceValueProviderServiceClient
	address *url.URL
	token   func() (string, error)
}

// RVPS returns the gRPC service at HOST:PORT, http://HOST:PORT or https://HOST:PORT.
func RVPS(address string, access Access) (Target, error) {
	if !strings.Contains(address, "://") {
		address = "http://" + address
	}
	u, err := url.Parse(address)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.Port() == "" || strings.TrimSuffix(address, "/") != u.Scheme+"://"+u.Host {
		return nil, fmt.Errorf("%q is not HOST:PORT, or https://HOST:PORT for TLS", web.Redact(address))
	}
	transport := insecure.NewCredentials()
	if u.Scheme == "https" {
		transport = credentials.NewTLS(access.TLS)
	} else if access.TLS != nil {
		return nil, errTLSUnused(u.Host)
	}
	t := &grpcTarget{address: u, token: access.Token}
	t.ClientConn, err = grpc.NewClient("passthrough:///"+u.Host, grpc.WithTransportCredentials(transport), grpc.WithUserAgent("rvctl"),
		grpc.WithUnaryInterceptor(t.call), grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(input.MaxSize)))
	if err != nil {
		return nil, err
	}
	t.client = rvpspb.NewReferenceValueProviderServiceClient(t.ClientConn)
	return t, nil
}

// call gives each request its token and deadline, and sorts its failure.
func (t *grpcTarget) call(parent context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	ctx, cancel := context.WithTimeout(parent, requestPatience)
	defer cancel()
	if t.token != nil {
		token, err := t.token()
		if err != nil {
			return err
		}
		ctx = metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+token)
	}
	answer := status.Convert(invoke(ctx, method, request, reply, conn, options...))
	if answer.Code() == codes.OK {
		return nil
	} else if parent.Err() != nil {
		return parent.Err()
	}
	err := fmt.Errorf("%s: %s: %.300s", t.address.Host, answer.Code(), printable.Line(answer.Message()))
	switch answer.Code() {
	case codes.Unauthenticated, codes.PermissionDenied:
		return denied(err)
	case codes.Unimplemented:
		return fmt.Errorf("%w; %w", err, errNoRoute)
	case codes.Unavailable, codes.DeadlineExceeded, codes.ResourceExhausted, codes.Internal:
		return fault.Unfinished(web.CheckSetupText(err))
	}
	return err
}

func (t *grpcTarget) Exposed() bool {
	return t.address.Scheme == "http" && !web.IsLoopback(t.address.Hostname())
}

func (t *grpcTarget) query(ctx context.Context, name string) ([]byte, error) {
	reply, err := t.client.QueryReferenceValue(ctx, &rvpspb.ReferenceValueQueryRequest{ReferenceValueId: name})
	if err != nil || reply.GetReferenceValueResults() == "" {
		return nil, err
	}
	return []byte(reply.GetReferenceValueResults()), nil
}

func (t *grpcTarget) register(ctx context.Context, message []byte) error {
	_, err := t.client.RegisterReferenceValue(ctx, &rvpspb.ReferenceValueRegisterRequest{Message: string(message)})
	return err
}

func (t *grpcTarget) remove(ctx context.Context, name string) error {
	_, err := t.client.DeleteReferenceValue(ctx, &rvpspb.ReferenceValueDeleteRequest{Name: name})
	return err
}
