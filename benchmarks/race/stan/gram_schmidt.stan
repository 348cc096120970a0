// The QR factors of the columns a, b and c. Stan's own qr_thin_Q is differentiated entry by entry.
real r11 = sqrt(dot_self(a));
vector[n] u = a / r11;
real r12 = dot_product(u, b);
vector[n] b_rest = b - r12 * u;
real r22 = sqrt(dot_self(b_rest));
vector[n] v = b_rest / r22;
real r13 = dot_product(u, c);
real r23 = dot_product(v, c);
vector[n] c_rest = c - r13 * u - r23 * v;
real r33 = sqrt(dot_self(c_rest));
vector[n] w = c_rest / r33;
